//! Follows which file each descriptor stands for, in output that was made without `-y`.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use super::line::{Call, Pid};
use crate::trace::text::tools::contains;

const PATH_MAX: usize = 4096;

type Paths = HashMap<u64, Rc<[u8]>>;
/// Threads share a table. A forked process shares the paths in it, until either changes them.
type Table = Rc<RefCell<Rc<Paths>>>;

#[derive(Default)]
pub(super) struct Descriptors {
    /// That of the first process, and of any thread whose birth is not in the trace.
    first: Table,
    born: HashMap<Pid, Table>,
}

pub(super) fn is_birth(name: &[u8]) -> bool {
    matches!(name, b"clone" | b"clone3" | b"fork" | b"vfork")
}

impl Descriptors {
    fn table(&self, pid: Pid) -> &Table {
        self.born.get(&pid).unwrap_or(&self.first)
    }

    pub fn path(&self, pid: Pid, descriptor: u64) -> Option<Rc<[u8]>> {
        self.table(pid).borrow().get(&descriptor).cloned()
    }

    pub fn saw_birth(&self, pid: Pid) -> bool {
        self.born.contains_key(&pid)
    }

    /// `arguments` are those of the call that made the child.
    pub fn bear(&mut self, parent: Pid, child: Pid, arguments: &[u8]) {
        let table = match contains(arguments, "CLONE_FILES") {
            true => self.table(parent).clone(),
            false => Rc::new(self.table(parent).as_ref().clone()),
        };
        self.born.entry(child).or_insert(table);
    }

    pub fn bury(&mut self, pid: Pid) {
        self.born.remove(&pid);
    }

    /// Takes note of any call that changes what a descriptor stands for.
    pub fn observe(&mut self, pid: Pid, call: &Call) {
        if is_birth(call.name) && call.result.is_some() {
            self.bear(pid, call.result, call.arguments);
        }
        let Some((descriptor, path)) = self.change(pid, call) else {
            return;
        };
        let mut paths = self.table(pid).borrow_mut();
        match path {
            Some(path) => Rc::make_mut(&mut paths).insert(descriptor, path),
            None => Rc::make_mut(&mut paths).remove(&descriptor),
        };
    }

    /// The descriptor that the call changes, and its path from now on.
    fn change(&self, pid: Pid, call: &Call) -> Option<(u64, Option<Rc<[u8]>>)> {
        let result = call.result?;
        let original = || self.path(pid, call.descriptor()?);
        Some(match call.name {
            b"open" | b"creat" | b"openat" | b"openat2" => {
                let mut path = call.path()?;
                let is_relative = !path.starts_with(b"/");
                if let Some(directory) =
                    original().filter(|directory| is_relative && directory.len() < PATH_MAX)
                {
                    path = [&directory[..], b"/", &path].concat();
                }
                (result, Some(path.into()))
            }
            b"dup" | b"dup2" | b"dup3" => (result, original()),
            b"fcntl" | b"fcntl64" if contains(call.arguments, "F_DUPFD") => (result, original()),
            b"close" => (call.descriptor()?, None),
            _ => return None,
        })
    }
}
