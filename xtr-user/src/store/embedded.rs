//! The default store: one redb file in the state directory.

use std::{
    fs::{self, File},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow};
use redb::{Builder, Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Backend, FORMAT, NewerFormat, check_format, overlay::Overlay, pack, unpack};
use crate::control::map_server::Row;

const FILE_NAME: &str = "map-server.redb";
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
/// Rows are read once, at the start; the cache need only hold the upper levels of the tree.
const CACHE_BYTES: usize = 8 << 20;

pub struct Embedded {
    path: PathBuf,
    /// After a failed write redb must be opened again.
    database: Option<Database>,
}

impl Embedded {
    pub fn open(
        directory: &Path,
        load: &mut dyn FnMut(Row) -> anyhow::Result<()>,
    ) -> anyhow::Result<Self> {
        let path = directory.join(FILE_NAME);
        let shown = path.display();
        if !path.exists() {
            create(directory, &path).with_context(|| {
                format!("cannot create {shown}; state-dir must be writable and have free space")
            })?;
        }
        // The supervisor's lock on the state directory keeps other nodes out.
        (File::options().read(true).write(true).open(&path))
            .with_context(|| format!("cannot open {shown}; check its owner and mode"))?;
        read(&path, load).map_err(|error| {
            if error.is::<NewerFormat>() {
                return anyhow!(
                    "cannot use {shown}: {error}. It is unchanged: run the newer xtr, or move the \
                     file away to start empty"
                );
            }
            anyhow!(
                "{shown} is damaged ({error:#}). It is unchanged: restore a backup, or move the \
                 file away to start empty and let the routers register again"
            )
        })?;
        Ok(Self {
            // On a full disk lookups still work; the first write tries again and reports why not.
            database: builder().open(&path).ok(),
            path,
        })
    }

    fn commit(&mut self, rows: &[Row]) -> Result<(), redb::Error> {
        let database = match self.database.take() {
            Some(database) => database,
            None => builder().open(&self.path)?,
        };
        let mut transaction = database.begin_write()?;
        // Otherwise damage to the last commit looks like a torn write and is silently rolled back.
        transaction.set_two_phase_commit(true);
        let mut table = transaction.open_table(ROWS)?;
        for row in rows {
            match &row.value {
                Some(value) => table.insert(&row.key[..], &pack(row.stamp, value)[..])?,
                None => table.remove(&row.key[..])?,
            };
        }
        drop(table);
        transaction.commit()?;
        self.database = Some(database);
        Ok(())
    }
}

impl Backend for Embedded {
    fn write(&mut self, rows: &[Row]) -> anyhow::Result<Vec<Row>> {
        self.commit(rows).with_context(|| {
            format!(
                "cannot write {}; free some space or mend the disk",
                self.path.display()
            )
        })?;
        Ok(Vec::new())
    }
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

/// Builds the file under another name, so that a failure leaves nothing that looks damaged.
fn create(directory: &Path, path: &Path) -> anyhow::Result<()> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)?;
    let draft = path.with_extension("new");
    // It holds positions and the keys of subscriptions.
    (File::options().write(true).create(true).truncate(true))
        .mode(0o600)
        .open(&draft)?;
    let database = builder().create(&draft)?;
    let transaction = database.begin_write()?;
    transaction.open_table(META)?.insert("format", FORMAT)?;
    transaction.open_table(ROWS)?;
    transaction.commit()?;
    database.close()?;
    fs::rename(&draft, path)?;
    Ok(File::open(directory)?.sync_all()?)
}

/// Checks every page and reads every row, without writing to the file.
fn read(path: &Path, load: &mut dyn FnMut(Row) -> anyhow::Result<()>) -> anyhow::Result<()> {
    let database = builder()
        .set_check_integrity_on_open(true)
        .create_with_backend(Overlay::new(File::open(path)?)?)?;
    let transaction = database.begin_read()?;
    let meta = transaction.open_table(META)?;
    let format = meta.get("format")?;
    check_format(format.context("it has no format version")?.value())?;
    for row in transaction.open_table(ROWS)?.iter()? {
        let (key, value) = row?;
        load(unpack(key.value(), value.value())?)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(number: u16, value: Option<&str>) -> Row {
        Row {
            key: number.to_be_bytes().to_vec(),
            stamp: number.into(),
            value: value.map(Into::into),
        }
    }

    fn open(directory: &Path) -> anyhow::Result<(Embedded, Vec<Row>)> {
        let mut rows = Vec::new();
        let store = Embedded::open(directory, &mut |row| {
            rows.push(row);
            Ok(())
        })?;
        Ok((store, rows))
    }

    fn refusal(directory: &Path) -> String {
        format!("{:#}", open(directory).err().expect("a refusal"))
    }

    #[test]
    fn rows_come_back_and_deleted_ones_do_not() {
        let directory = tempfile::tempdir().unwrap();
        let (mut store, _) = open(directory.path()).unwrap();
        (store.write(&[row(1, Some("a")), row(2, Some("b"))])).unwrap();
        store.write(&[row(1, None)]).unwrap();

        drop(store);
        assert_eq!(open(directory.path()).unwrap().1, [row(2, Some("b"))]);
    }

    #[test]
    fn damage_is_reported_and_left_as_it_is() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join(FILE_NAME);
        let (mut store, _) = open(directory.path()).unwrap();
        store.write(&[row(1, Some("a needle"))]).unwrap();
        let crashed = fs::read(&path).unwrap();
        drop(store);
        for good in [crashed, fs::read(&path).unwrap()] {
            let mut flipped = good.clone();
            let at = good.windows(8).position(|bytes| bytes == b"a needle");
            flipped[at.unwrap()] ^= 1;
            let (cut, text) = (good[..5000].to_vec(), b"not a database".to_vec());
            for bad in [flipped, cut, text, Vec::new()] {
                fs::write(&path, &bad).unwrap();
                let message = refusal(directory.path());
                assert!(message.contains("is damaged"), "{message}");
                assert!(fs::read(&path).unwrap() == bad, "changed: {message}");
            }
            fs::write(&path, &good).unwrap();
            assert_eq!(open(directory.path()).unwrap().1.len(), 1);
        }
    }
}
