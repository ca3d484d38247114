//! Small named tables of a hold's own state, such as its open uploads. None is an input to a decision.

use std::{marker::PhantomData, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    Result, Write,
    disk::{Batch, Disk, Space, decode, encode, key, part},
};
use crate::tasks::blocking;

pub struct Table<T> {
    disk: Arc<Disk>,
    name: &'static str,
    rows: PhantomData<fn() -> T>,
}

impl<T: Serialize + DeserializeOwned> Table<T> {
    pub(super) fn new(disk: Arc<Disk>, name: &'static str) -> Self {
        Self { disk, name, rows: PhantomData }
    }

    pub fn get(&self, id: &str) -> Result<Option<T>> {
        let row = self.disk.space(Space::Hold).get(key(b't', &[self.name, id]))?;
        row.map(|row| decode(&row, self.name)).transpose()
    }

    /// The first row whose id is `id` or sorts after it, with that id.
    pub fn at_or_after(&self, id: &str) -> Result<Option<(String, T)>> {
        let (table, rows) = (key(b't', &[self.name]), self.disk.space(Space::Hold));
        let row = rows.range(key(b't', &[self.name, id])..).next();
        let row = row.map(fjall::Guard::into_inner).transpose()?;
        let read = |(key, row): fjall::KvPair| Ok((part(&key[1..], 1)?, decode(&row, self.name)?));
        row.filter(|(key, _)| key.starts_with(&table)).map(read).transpose()
    }

    pub fn all(&self) -> impl Iterator<Item = Result<T>> + use<T> {
        let name = self.name;
        self.disk
            .space(Space::Hold)
            .prefix(key(b't', &[name]))
            .map(move |row| decode(&row.value()?, name))
    }

    /// Durable when it returns.
    pub async fn put(&self, id: &str, row: &T) -> Result<()> {
        self.write(id, Some(encode(row)?), true).await
    }

    /// Makes the row a part of `write`, which will be durable whole or not at all.
    pub fn put_in(&self, write: &mut Write, id: &str, row: &T) -> Result<()> {
        write.rows.push((key(b't', &[self.name, id]), encode(row)?));
        Ok(())
    }

    /// A power cut may bring the row back.
    pub async fn discard(&self, id: &str) -> Result<()> {
        self.write(id, None, false).await
    }

    async fn write(&self, id: &str, row: Option<Vec<u8>>, sync: bool) -> Result<()> {
        let (disk, mut batch) = (self.disk.clone(), Batch::default());
        batch.set(Space::Hold, key(b't', &[self.name, id]), row);
        blocking(move || disk.write(batch, sync)).await
    }
}
