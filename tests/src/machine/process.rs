//! The process that plays the disk.
//!
//! It cannot be a thread of the test. A killed process keeps `/dev/fuse` open until its last thread
//! has ended, and a thread that waits for the disk would never end. For the same reason it stays
//! out of the test's mount namespace, whose last member unmounts the file system as it exits.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command, exit};
use std::sync::{Arc, Mutex};
use std::thread;

use fuser::{Config, Session, SessionACL};

use super::disk::Disk;
use super::fuse::DiskFile;
use super::kernel;
use super::link::{Order, Status, receive, send};
use super::medium::Sectors;

/// Set for a copy of the test's program that is to be a disk.
const ROLE: &str = "BUFPOOL_PLAY_DISK";

/// Runs before `main`, so that the tests of any crate can start a disk with no second program.
#[used]
// SAFETY: the section holds pointers to C functions, and this one needs nothing that `main` sets up.
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn play_disk_if_asked() {
        if std::env::var_os(ROLE).is_some() {
            let Err(error) = play_disk();
            eprintln!("the disk cannot start: {error}");
            exit(1);
        }
    }
    play_disk_if_asked
};

pub struct DiskProcess {
    child: Child,
    socket: Mutex<UnixStream>,
}

impl DiskProcess {
    /// Also returns the disk as an open file. `folder` is used for a moment, to mount that.
    pub fn start(seed: u64, image: &[u8], fuse: File, folder: &Path) -> io::Result<(Self, File)> {
        let name = tempfile::NamedTempFile::new_in(folder)?.into_temp_path();
        let options = format!(
            "fd={},rootmode=100600,user_id=0,group_id=0",
            fuse.as_raw_fd()
        );
        kernel::mount(Path::new("disk"), &name, "fuse", 0, &options)?;
        let started = Self::spawn(seed, image, fuse).and_then(|process| {
            let mut access = File::options();
            access.read(true).write(true).custom_flags(libc::O_DIRECT);
            let file = access.open(&name)?;
            // The kernel takes the size for zero until it has asked.
            file.metadata()?;
            Ok((process, file))
        });
        kernel::unmount(&name, libc::MNT_DETACH)?;
        started
    }

    fn spawn(seed: u64, image: &[u8], fuse: File) -> io::Result<Self> {
        let (mut socket, theirs) = UnixStream::pair()?;
        let child = kernel::in_first_namespace(&mut Command::new(std::env::current_exe()?))
            .env(ROLE, "")
            .stdin(fuse)
            .stdout(OwnedFd::from(theirs))
            .spawn()?;
        send(&socket, [seed, image.len() as u64])?;
        socket.write_all(image)?;
        let socket = Mutex::new(socket);
        Ok(Self { child, socket })
    }

    pub fn ask(&self, order: Order) -> Status {
        self.try_ask(order).expect("the disk's process has ended")
    }

    pub fn try_ask(&self, order: Order) -> io::Result<Status> {
        let socket = self.socket.lock().unwrap();
        send(&*socket, order.to_words())?;
        receive(&*socket).map(Status::from_words)
    }
}

impl Drop for DiskProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn play_disk() -> io::Result<Infallible> {
    // Ending the process fails every request, where ending one thread would leave them waiting.
    std::panic::set_hook(Box::new(|panic| {
        let _ = writeln!(io::stderr(), "the disk {panic}");
        exit(1);
    }));
    kernel::declare_io_flusher();
    let fuse = io::stdin().as_fd().try_clone_to_owned()?;
    let mut socket = UnixStream::from(io::stdout().as_fd().try_clone_to_owned()?);
    let [seed, image_bytes] = receive(&socket)?;
    let mut image = vec![0; image_bytes as usize];
    socket.read_exact(&mut image)?;

    let disk = Arc::new(Disk::new(seed, &Sectors::decode(&image)));
    let (file, timer) = (DiskFile(disk.clone()), disk.clone());
    let _session = Session::from_fd(file, fuse, SessionACL::All, Config::default())?.spawn()?;
    thread::spawn(move || timer.run());
    let mut obey_next = || {
        let status = disk.obey(Order::from_words(receive(&mut socket)?));
        send(&socket, status.to_words())
    };
    while obey_next().is_ok() {}
    // Not a return, which would wait for the session to end.
    exit(0)
}
