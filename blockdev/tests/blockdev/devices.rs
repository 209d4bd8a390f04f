//! Opening, locking, closing and the blocking calls, on regular files.

use std::io::ErrorKind;
use std::path::Path;

use blockdev::{DirectIo, Engine, OpenOptions};
use sandbox::{forbid, in_child};

use crate::support::*;

#[test]
fn a_writer_excludes_everyone_and_readers_exclude_writers() {
    for engine in all_engines() {
        let scratch = Scratch::new(0);
        let open = |read_only: bool| {
            engine.open(
                &scratch.path,
                &OpenOptions::new().create(!read_only).read_only(read_only),
            )
        };
        let writer = open(false).unwrap();
        for read_only in [false, true] {
            assert_eq!(open(read_only).unwrap_err().kind(), ErrorKind::ResourceBusy);
        }
        assert_round_trip(&engine, &writer);
        drop(writer);

        let readers = [open(true).unwrap(), open(true).unwrap()];
        assert_eq!(open(false).unwrap_err().kind(), ErrorKind::ResourceBusy);
        let changes = [
            write(&engine, &readers[0], 0, &[0; BLOCK]).map(drop),
            readers[0].set_size_bytes(0),
            readers[0].zero_range(0, 1),
            readers[0].write_unaligned(0, b"x"),
        ];
        assert_eq!(
            changes.map(|change| change.unwrap_err().kind()),
            [ErrorKind::PermissionDenied; 4]
        );
        readers[0].sync().unwrap();
        drop(readers);
        open(false).unwrap();
    }
}

#[test]
fn close_frees_the_file_and_clones_never_reach_its_successor() {
    for engine in all_engines() {
        let (first, second) = (Scratch::new(0), Scratch::new(0));
        let device = engine.open(&first.path, &creating()).unwrap();
        let clone = device.clone();
        assert_round_trip(&engine, &device);
        device.close();
        let successor = engine.open(&second.path, &creating()).unwrap();

        for result in [
            write(&engine, &clone, 0, &[1; BLOCK]).map(drop),
            clone.sync(),
            clone.set_size_bytes(1),
        ] {
            assert!(result.unwrap_err().to_string().contains("closed"));
        }
        assert_eq!(successor.size_bytes().unwrap(), 0);
        let mut descriptors = std::fs::read_dir("/proc/self/fd").unwrap().flatten();
        assert!(!descriptors.any(|entry| {
            entry
                .path()
                .read_link()
                .is_ok_and(|path| path == first.path)
        }));

        let reopened = engine.open(&first.path, &creating()).unwrap();
        assert_eq!(reopened.identity(), device.identity());
        assert_ne!(reopened.identity(), successor.identity());
    }
}

#[test]
fn resizing_zeroing_and_unaligned_writes_agree_with_reads() {
    for engine in all_engines() {
        let scratch = Scratch::new(0);
        let device = engine.open(&scratch.path, &creating()).unwrap();
        let mut model = pattern(0, 4 * BLOCK);
        write(&engine, &device, 0, &model).unwrap();

        device.write_unaligned(4 * BLOCK as u64, b"tail").unwrap();
        model.extend(b"tail");
        device.zero_range(100, 2 * BLOCK as u64).unwrap();
        model[100..100 + 2 * BLOCK].fill(0);
        device.zero_range(4 * BLOCK as u64 + 2, u64::MAX).unwrap();
        model[4 * BLOCK + 2..].fill(0);
        assert_eq!(read(&engine, &device, 0, 8 * BLOCK).unwrap(), model);

        for len in [3 * BLOCK + 10, 6 * BLOCK] {
            device.set_size_bytes(len as u64).unwrap();
            model.resize(len, 0);
            assert_eq!(device.size_bytes().unwrap(), len as u64);
            assert_eq!(read(&engine, &device, 0, 8 * BLOCK).unwrap(), model);
        }
        assert_eq!(
            device.set_size_bytes(u64::MAX).unwrap_err().kind(),
            ErrorKind::InvalidInput
        );
    }
}

#[test]
fn what_cannot_be_opened_says_why() {
    let engine = Engine::new(None).unwrap();
    let scratch = Scratch::new(0);
    let refusal = |path: &Path, options| engine.open(path, &options).unwrap_err().kind();
    let socket = scratch.directory.path().join("socket");
    let _listener = std::os::unix::net::UnixListener::bind(&socket).unwrap();

    assert_eq!(
        refusal(&scratch.path.with_extension("missing"), OpenOptions::new()),
        ErrorKind::NotFound
    );
    assert_eq!(
        refusal(scratch.directory.path(), creating()),
        ErrorKind::IsADirectory
    );
    assert_eq!(refusal(&socket, creating()), ErrorKind::InvalidInput);
    assert_eq!(
        refusal(&scratch.path, creating().read_only(true)),
        ErrorKind::InvalidInput
    );
    assert_eq!(
        refusal(&scratch.path, creating().block_bytes(0)),
        ErrorKind::InvalidInput
    );

    let buffered = engine
        .open(
            &scratch.path,
            &creating().direct(DirectIo::Off).block_bytes(100),
        )
        .unwrap();
    assert_eq!(
        (buffered.is_direct(), buffered.alignment_bytes()),
        (false, 1)
    );
}

#[test]
fn sync_works_after_the_directory_has_moved() {
    let engine = Engine::new(None).unwrap();
    let scratch = Scratch::new(0);
    let root = tempfile::tempdir().unwrap();
    let device = scratch.open(&engine);
    std::fs::rename(scratch.directory.path(), root.path().join("moved")).unwrap();
    device.sync().unwrap();
}

#[test]
fn one_sync_of_a_directory_serves_only_the_files_opened_there_before_it() {
    in_child(|| {
        let engine = Engine::new(None).unwrap();
        let [here, there] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let open =
            |directory: &Path, name| engine.open(&directory.join(name), &creating()).unwrap();
        let [first, second] = ["first", "second"].map(|name| open(here.path(), name));
        let elsewhere = open(there.path(), "first");
        first.sync().unwrap();
        let later = open(here.path(), "later");
        // Only directories are synced with this call.
        forbid(libc::SYS_fsync);
        second.sync().unwrap();
        later.sync().unwrap_err();
        elsewhere.sync().unwrap_err();
    });
}
