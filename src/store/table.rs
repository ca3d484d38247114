//! Small named tables of a hold's own state, such as its open uploads. No row is an input to a
//! decision.

use std::{marker::PhantomData, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    Result, StoreError, StoreWrite,
    disk::{KeyspaceId, StoreDatabase},
    encoding::{decode, encode, key_part, table_prefix, table_row_key},
    route::WriteRoute,
    write::KeyValue,
};

// The names of the tables that a repair must know.
pub const API_KEYS: &str = "key";
pub const OPERATOR_TOKENS: &str = "operator token";
pub const HANDLE_BINDINGS: &str = "registry handle";

const DISCARD_AT_ONCE: usize = 2_000;

/// A named table whose rows have the type `T`, and are found by a text id.
pub struct StateTable<T> {
    disk: Arc<StoreDatabase>,
    route: WriteRoute,
    name: &'static str,
    rows: PhantomData<fn() -> T>,
}

impl<T: Serialize + DeserializeOwned> StateTable<T> {
    pub(super) fn new(disk: Arc<StoreDatabase>, route: WriteRoute, name: &'static str) -> Self {
        Self { disk, route, name, rows: PhantomData }
    }

    fn row_key(&self, id: &str) -> Vec<u8> {
        table_row_key(self.name, id)
    }

    pub fn get(&self, id: &str) -> Result<Option<T>> {
        Ok(self.read(id)?.0)
    }

    /// The row, and its stored form for use as a write's `unless_changed`.
    pub fn read(&self, id: &str) -> Result<(Option<T>, KeyValue)> {
        let stored = self.disk.keyspace(KeyspaceId::Hold).get(self.row_key(id))?;
        let row = stored.as_ref().map(|row| decode(row, self.name)).transpose()?;
        Ok((row, KeyValue(self.row_key(id), stored.map(|row| row.to_vec()))))
    }

    /// The first row whose id is `id` or sorts after `id`, with the row's own id.
    pub fn at_or_after(&self, id: &str) -> Result<Option<(String, T)>> {
        let prefix = table_prefix(self.name);
        let Some(next) = self.disk.keyspace(KeyspaceId::Hold).range(self.row_key(id)..).next()
        else {
            return Ok(None);
        };

        let (key, row) = next.into_inner()?;
        if !key.starts_with(&prefix) {
            return Ok(None);
        }
        Ok(Some((key_part(&key[1..], 1)?, decode(&row, self.name)?)))
    }

    /// The rows whose ids start with `start`, with their ids.
    pub fn with_prefix(&self, start: &str) -> impl Iterator<Item = Result<(String, T)>> + use<T> {
        let name = self.name;
        let prefix = [&table_prefix(name), start.as_bytes()].concat();
        self.disk.keyspace(KeyspaceId::Hold).prefix(prefix).map(move |row| {
            let (key, row) = row.into_inner()?;
            Ok((key_part(&key[1..], 1)?, decode(&row, name)?))
        })
    }

    /// How many rows have ids that start with `start`.
    pub fn count(&self, start: &str) -> usize {
        self.with_prefix(start).count()
    }

    pub fn all(&self) -> impl Iterator<Item = Result<T>> + use<T> {
        self.with_prefix("").map(|row| Ok(row?.1))
    }

    /// Sets a row. The change is durable on return, as are those of `update` and `discard`.
    pub async fn put(&self, id: &str, row: &T) -> Result<()> {
        let mut write = StoreWrite::default();
        self.put_in(&mut write, id, row)?;
        self.route.commit(write).await.map(drop)
    }

    /// Replaces a row with what `change` makes of the row, with no other write in between.
    /// Returns false, and writes nothing, if `change` gives `None`.
    pub async fn update(&self, id: &str, change: impl Fn(Option<T>) -> Option<T>) -> Result<bool> {
        loop {
            let (old, as_read) = self.read(id)?;
            let mut write = StoreWrite { unless_changed: Some(as_read), ..StoreWrite::default() };
            match change(old) {
                Some(new) => self.put_in(&mut write, id, &new)?,
                None => return Ok(false),
            }

            match self.route.commit(write).await {
                Ok(_) => return Ok(true),
                // Another write changed the row first, so the row is read again.
                Err(StoreError::Conflict) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Makes the row a part of `write`, which will be durable whole or not at all.
    pub fn put_in(&self, write: &mut StoreWrite, id: &str, row: &T) -> Result<()> {
        write.rows.push(KeyValue(self.row_key(id), Some(encode(row)?)));
        Ok(())
    }

    /// Makes the row's deletion a part of `write`.
    pub fn discard_in(&self, write: &mut StoreWrite, id: &str) {
        write.rows.push(KeyValue(self.row_key(id), None));
    }

    /// Deletes rows, in as many writes as their number needs.
    pub async fn discard(&self, ids: &[String]) -> Result<()> {
        for ids in ids.chunks(DISCARD_AT_ONCE) {
            let mut write = StoreWrite::default();
            for id in ids {
                self.discard_in(&mut write, id);
            }
            self.route.commit(write).await?;
        }
        Ok(())
    }
}
