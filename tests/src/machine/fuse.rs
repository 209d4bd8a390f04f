//! The disk as a FUSE file system, whose root is the one file that a loop device needs.

use std::io;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite,
    Request, WriteFlags,
};

use super::SECTOR_BYTES;
use super::disk::{Answer, Command, Disk};
use super::medium::{DISK_BYTES, Sectors};

/// More than a loop device queues, so that the kernel holds no request back.
const QUEUE_DEPTH: u16 = 1024;

pub struct DiskFile(pub Arc<Disk>);

fn plain_answer(reply: ReplyEmpty) -> Answer {
    Box::new(|outcome| match outcome {
        Some(_) => reply.ok(),
        None => reply.error(Errno::EIO),
    })
}

impl Filesystem for DiskFile {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without this, the loop device's one worker waits for each transfer in turn.
        config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).unwrap();
        config.set_max_background(QUEUE_DEPTH).unwrap();
        Ok(())
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = FileAttr {
            ino,
            size: DISK_BYTES,
            blocks: DISK_BYTES / 512,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: SECTOR_BYTES as u32,
            flags: 0,
        };
        reply.attr(&Duration::from_hours(24), &attributes);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let flags = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH;
        reply.opened(FileHandle(0), flags);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset_bytes: u64,
        len_bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let command = Command::Read {
            offset_bytes,
            len_bytes: len_bytes as usize,
        };
        let answer: Answer = Box::new(|outcome| match outcome {
            Some(bytes) => reply.data(bytes),
            None => reply.error(Errno::EIO),
        });
        self.0.submit(command, answer);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset_bytes: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let len_bytes = bytes.len() as u32;
        let answer: Answer = Box::new(move |outcome| match outcome {
            Some(_) => reply.written(len_bytes),
            None => reply.error(Errno::EIO),
        });
        let write = Sectors::at(offset_bytes, bytes);
        self.0.submit(Command::Write(write), answer);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.0.submit(Command::Flush, plain_answer(reply));
    }

    /// The loop device's way to discard or zero a range.
    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset_bytes: u64,
        len_bytes: u64,
        _: i32,
        reply: ReplyEmpty,
    ) {
        let zeros = Sectors::at(offset_bytes, &vec![0; len_bytes as usize]);
        self.0.submit(Command::Write(zeros), plain_answer(reply));
    }
}
