//! The databases and pools that this process has open.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Weak};

use bufpool::Pool;
use parking_lot::{Mutex, MutexGuard};

use crate::database::{Database, FileId};
use crate::error::{Error, Result};
use crate::ffi::{FileName, code};
use crate::pooled_file::POOL_PAGE_BYTES;
use crate::settings::Settings;
use crate::shared_pool::SharedPool;

/// Held while a database closes, so that an opener never finds the file locked by this process.
static REGISTRY: Mutex<Registry> = Mutex::new(Registry::new(0));

struct Registry {
    process: u32,
    databases: BTreeMap<FileId, Weak<Database>>,
    pools: BTreeMap<String, Weak<SharedPool>>,
}

impl Registry {
    const fn new(process: u32) -> Self {
        Self {
            process,
            databases: BTreeMap::new(),
            pools: BTreeMap::new(),
        }
    }

    /// A forked child starts afresh, since it inherits neither frames nor threads.
    fn lock() -> MutexGuard<'static, Self> {
        let (mut registry, process) = (REGISTRY.lock(), std::process::id());
        if registry.process != process {
            *registry = Self::new(process);
        }
        registry
    }

    fn pool(&mut self, settings: &Settings) -> bufpool::Result<Arc<SharedPool>> {
        if let Some(pool) = self.pools.get(&settings.pool_name).and_then(Weak::upgrade) {
            return Ok(pool);
        }
        // Connections read ahead for themselves.
        let mut builder = Pool::builder().page_size(POOL_PAGE_BYTES).read_ahead(false);
        if let Some(bytes) = settings.memory_bytes {
            builder = builder.memory(bytes);
        }
        let pool = SharedPool::new(builder.build()?);
        self.pools
            .insert(settings.pool_name.clone(), Arc::downgrade(&pool));
        Ok(pool)
    }
}

/// The database in that file, by whichever path it was first opened. Give it back to [`leave`].
pub(crate) fn join(
    name: FileName<'_>,
    settings: &Settings,
    writable: bool,
) -> Result<Arc<Database>> {
    let path = name.path();
    let id = FileId::of(path).map_err(|cause| Error::in_file(code::CANTOPEN, path, cause))?;
    let mut registry = Registry::lock();
    let database = match registry.databases.get(&id).and_then(Weak::upgrade) {
        Some(database) => database,
        None => {
            let pool = registry.pool(settings).map_err(|cause| {
                let cause = format_args!("cannot start a pool: {cause}");
                Error::in_file(code::CANTOPEN, path, cause)
            })?;
            let database = Arc::new(Database::new(id, path, pool, writable));
            registry.databases.insert(id, Arc::downgrade(&database));
            database
        }
    };
    drop(registry);

    let frames = database.pool().frames();
    if let Some(bytes) = settings.memory_bytes
        && bytes / POOL_PAGE_BYTES != frames
    {
        let (path, has) = (path.display(), frames * POOL_PAGE_BYTES);
        let text = format!("{path}: its pool is in use, and keeps {has} bytes in place of {bytes}");
        name.host().log(code::WARNING, &text);
    }
    Ok(database)
}

/// The open database that has this write-ahead log. Give it back to [`leave`].
pub(crate) fn join_by_log(log: &Path) -> Option<Arc<Database>> {
    let path = log.as_os_str().as_bytes().strip_suffix(b"-wal")?;
    let id = FileId::of(OsStr::from_bytes(path).as_ref()).ok()?;
    Registry::lock().databases.get(&id)?.upgrade()
}

/// The last connection to leave closes the file, and the last file stops its pool.
pub(crate) fn leave(database: Arc<Database>) -> Result<()> {
    if database.is_inherited() {
        // Closing it would release the parent's lock.
        std::mem::forget(database);
        return Ok(());
    }
    let mut registry = Registry::lock();
    let Some(database) = Arc::into_inner(database) else {
        return Ok(());
    };
    let outcome = database.close();
    registry.databases.retain(|_, open| open.strong_count() > 0);
    registry.pools.retain(|_, pool| pool.strong_count() > 0);
    outcome
}
