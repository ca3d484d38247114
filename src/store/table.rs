//! Small named tables of a hold's own state, such as its open uploads. None is an input to a decision.

use std::{marker::PhantomData, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    Result, StoreError, Write,
    disk::{Disk, Space, decode, encode, key, part},
    route::Route,
    write::Cell,
};

const DISCARD_AT_ONCE: usize = 2_000;

pub struct Table<T> {
    disk: Arc<Disk>,
    route: Route,
    name: &'static str,
    rows: PhantomData<fn() -> T>,
}

impl<T: Serialize + DeserializeOwned> Table<T> {
    pub(super) fn new(disk: Arc<Disk>, route: Route, name: &'static str) -> Self {
        Self { disk, route, name, rows: PhantomData }
    }

    fn key(&self, id: &str) -> Vec<u8> {
        key(b't', &[self.name, id])
    }

    pub fn get(&self, id: &str) -> Result<Option<T>> {
        Ok(self.read(id)?.0)
    }

    /// The row, and the same for [`Write::unless_changed`].
    pub fn read(&self, id: &str) -> Result<(Option<T>, Cell)> {
        let stored = self.disk.space(Space::Hold).get(self.key(id))?;
        let row = stored.as_ref().map(|row| decode(row, self.name)).transpose()?;
        Ok((row, Cell(self.key(id), stored.map(|row| row.to_vec()))))
    }

    /// The first row whose id is `id` or sorts after it, with that id.
    pub fn at_or_after(&self, id: &str) -> Result<Option<(String, T)>> {
        let (table, rows) = (key(b't', &[self.name]), self.disk.space(Space::Hold));
        let row = rows.range(self.key(id)..).next();
        let row = row.map(fjall::Guard::into_inner).transpose()?;
        let read = |(key, row): fjall::KvPair| Ok((part(&key[1..], 1)?, decode(&row, self.name)?));
        row.filter(|(key, _)| key.starts_with(&table)).map(read).transpose()
    }

    /// The rows whose ids start with `start`, with their ids.
    pub fn starting(&self, start: &str) -> impl Iterator<Item = Result<(String, T)>> + use<T> {
        let (name, prefix) = (self.name, [&key(b't', &[self.name]), start.as_bytes()].concat());
        self.disk.space(Space::Hold).prefix(prefix).map(move |row| {
            let (key, row) = row.into_inner()?;
            Ok((part(&key[1..], 1)?, decode(&row, name)?))
        })
    }

    pub fn count(&self, start: &str) -> usize {
        self.starting(start).count()
    }

    pub fn all(&self) -> impl Iterator<Item = Result<T>> + use<T> {
        self.starting("").map(|row| Ok(row?.1))
    }

    /// Durable when it returns, as are the other changes.
    pub async fn put(&self, id: &str, row: &T) -> Result<()> {
        let mut write = Write::default();
        self.put_in(&mut write, id, row)?;
        self.route.commit(write).await.map(drop)
    }

    /// Puts what `change` makes of the row as it is, with no other write in between.
    /// Says whether it made anything.
    pub async fn update(&self, id: &str, change: impl Fn(Option<T>) -> Option<T>) -> Result<bool> {
        loop {
            let (old, read) = self.read(id)?;
            let mut write = Write { unless_changed: Some(read), ..Write::default() };
            match change(old) {
                Some(new) => self.put_in(&mut write, id, &new)?,
                None => return Ok(false),
            }
            match self.route.commit(write).await {
                Err(StoreError::Conflict) => {}
                outcome => return outcome.map(|_| true),
            }
        }
    }

    /// Makes the row a part of `write`, which will be durable whole or not at all.
    pub fn put_in(&self, write: &mut Write, id: &str, row: &T) -> Result<()> {
        write.rows.push(Cell(self.key(id), Some(encode(row)?)));
        Ok(())
    }

    pub fn discard_in(&self, write: &mut Write, id: &str) {
        write.rows.push(Cell(self.key(id), None));
    }

    pub async fn discard(&self, ids: &[String]) -> Result<()> {
        for ids in ids.chunks(DISCARD_AT_ONCE) {
            let mut write = Write::default();
            ids.iter().for_each(|id| self.discard_in(&mut write, id));
            self.route.commit(write).await?;
        }
        Ok(())
    }
}
