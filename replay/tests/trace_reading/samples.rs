//! One made-up workload, written in each format.

use replay::trace::Op;

/// A write of 1 KiB at sector 9, and two seconds later a read of 8 KiB at the 2 TiB mark.
pub const EXTENTS: [(Op, u64, u64); 2] = [(Op::Write, 4608, 1024), (Op::Read, 1 << 41, 8192)];

pub const CLOUDPHYSICS: &str =
    "version,time,op,size,lbn\n1,700,2a,1024,9\n1,702,28,8192,4294967296\n";
pub const MSR: &str = "128000000000000001,web,2,Write,4608,1024,77\n\
                       128000000020000001,web,2,Read,2199023255552,8192,78\n";
pub const LIS: &str = "1500 3 0 0\n20 1 50 1\n";
pub const IDS: &str = "1500\n20\n";
pub const FIU: &str =
    "5000000000 41 nfsd 9 2 W 6 0 00ff\n7000000000 0 swapper 4294967296 16 R 6 0 ab12\n";

/// The name of the format, the file, and the name of its volume.
pub const TEXT: [(&str, &str, &str); 16] = [
    ("cloudphysics", CLOUDPHYSICS, "0"),
    ("msr", MSR, "web:2"),
    (
        "spc",
        "3,9,1024,w,0.25\n3,4294967296,8192,R,2.25,extra,4\n",
        "3",
    ),
    (
        "alibaba",
        "3,W,4608,1024,1500000000000000\n3,R,2199023255552,8192,1500000002000000\n",
        "3",
    ),
    (
        "tencent",
        "1500000000,9,2,1,1207\n1500000002,4294967296,16,0,1207\n",
        "1207",
    ),
    (
        "systor",
        "Timestamp,Response,IOType,LUN,Offset,Size\n\
         1400000000.000000001,,W,4,4608,1024\n1400000002.000000001,0.0003,R,4,2199023255552,8192\n",
        "4",
    ),
    ("fiu", FIU, "6:0"),
    (
        "blkparse",
        "  8,32   0   1   0.500000000   70  Q  WS 9 + 2 [db]\n  8,32   1   1   2.500000000   70  Q  RA 4294967296 + 16 [Web Content]\n",
        "8:32",
    ),
    (
        "fio",
        "fio version 2 iolog\n/a b add\n/a b open\n/a b write 4608 1024\n/a b wait 2000000 0\n\
         /a b read 2199023255552 8192\n/a b close\n",
        "/a b",
    ),
    (
        "fio",
        "fio version 3 iolog\n1 f add\n10 f write 4608 1024\n2000010 f read 2199023255552 8192\n",
        "f",
    ),
    (
        "perf",
        "  Page Writer 70 [001] 8.500000: block:block_rq_issue: 8,32 WS 1024 () 9 + 2 [Page Writer]\n\
         db 71 [000] 10.500000: block:block_rq_issue: 8,32 RA 8192 () 4294967296 + 16 [db]\n",
        "8:32",
    ),
    (
        "ftrace",
        "# tracer: nop\n  Page Writer-70 [001] ..... 8.500000: block_bio_queue: 8,32 WS 9 + 2 [Page Writer]\n\
         <...>-71 [000] d.h1. 10.500000: block_bio_queue: 8,32 R 4294967296 + 16 [db]\n",
        "8:32",
    ),
    (
        "biosnoop",
        "TIME(s) COMM PID DISK T SECTOR BYTES LAT(ms)\n\
         0.000000 Page Writer 70 sdc W 9 1024 0.31\n2.000000 db 71 sdc R 4294967296 8192 0.10\n",
        "sdc",
    ),
    (
        "strace",
        "70 1700000000.5 pwrite64(3</a b>, \"x\"..., 1024, 4608) = 1024\n\
         71 1700000002.5 pread64(4</a b>, \"y\"..., 8192, 2199023255552) = 8192\n",
        "/a b",
    ),
    (
        "blkreplay",
        "2012, on a mail server\nstart ; sector; length ; op ;  replay_delay=0 ; replay_duration=0\n\
         0.5 ; 9 ; 2 ; W ; 0.0 ; 0.0\n2.5 ; 4294967296 ; 16 ; RA ; 0.0 ; 0.0\n",
        "0",
    ),
    (
        "fio-lat",
        "1, 90210, 1, 1024, 4608, 0\n2001, 80444, 0, 8192, 2199023255552, 0\n",
        "0",
    ),
];

/// Little-endian numbers, each with its width in bytes.
pub fn pack(fields: &[(u64, usize)]) -> Vec<u8> {
    fields
        .iter()
        .flat_map(|&(value, bytes)| value.to_le_bytes().into_iter().take(bytes))
        .collect()
}

pub fn vscsi_record(version: u8, code: u64, bytes: u64, sector: u64, time_us: u64) -> Vec<u8> {
    let transfer = pack(&[(7, 4), (bytes, 4), (1, 4)]);
    let command = pack(&[(code, 2), (u64::from(version) << 8, 2)]);
    let place = pack(&[(sector, 8), (time_us, 8)]);
    match version {
        1 => [transfer, command, place].concat(),
        _ => [command, transfer, place, pack(&[(250, 8)])].concat(),
    }
}

pub fn vscsi(version: u8) -> Vec<u8> {
    [
        vscsi_record(version, 0x8a, 1024, 9, 5),
        vscsi_record(version, 0x88, 8192, 1 << 32, 2_000_005),
    ]
    .concat()
}

/// Ids 70, 9 and 70, a second apart.
pub fn oracle_general() -> Vec<u8> {
    let record = |(seconds, id, next_use)| pack(&[(seconds, 4), (id, 8), (512, 4), (next_use, 8)]);
    [(10, 70, 3), (11, 9, u64::MAX), (12, 70, i64::MAX as u64)]
        .map(record)
        .concat()
}

/// The parts of a blktrace record that matter. `action` has its categories from bit 16.
#[derive(Clone, Copy)]
pub struct BlkEvent {
    pub time_ns: u64,
    pub sector: u64,
    pub bytes: u64,
    pub action: u64,
    pub cpu: u64,
}

impl BlkEvent {
    /// On device 259:1, with three bytes of payload.
    pub fn record(self, version: u64, is_big_endian: bool) -> Vec<u8> {
        let start = [
            (0x6561_7400 | version, 4),
            (1, 4),
            (self.time_ns, 8),
            (self.sector, 8),
            (self.bytes, 4),
        ];
        let action = match version {
            7 => [(self.action, 4), (70, 4)],
            _ => [(70, 4), (self.action, 8)],
        };
        let end = [(259 << 20 | 1, 4), (self.cpu, 4), (0, 2), (3, 2)];
        let mut record = Vec::new();
        for field in start.into_iter().chain(action).chain(end) {
            let mut bytes = pack(&[field]);
            if is_big_endian {
                bytes.reverse();
            }
            record.extend(bytes);
        }
        record.resize(if version == 7 { 48 } else { 64 }, 0);
        record.extend(b"db\0");
        record
    }
}
