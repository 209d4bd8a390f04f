//! Seeded random workloads and random damage.

use std::io;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::*;

#[derive(Clone, Copy, Debug)]
struct Io {
    is_write: bool,
    sector: u64,
    sectors: u64,
    seconds: u64,
}

fn workload() -> impl Strategy<Value = Vec<Io>> {
    let io = (
        any::<bool>(),
        any::<u64>(),
        10..64u32,
        1..5000u64,
        0..100u64,
    );
    vec(io, 1..200).prop_map(|ios| {
        let mut seconds = 1_500_000_000;
        let io = |(is_write, bits, shift, sectors, pause)| {
            seconds += pause;
            Io {
                is_write,
                sector: bits >> shift,
                sectors,
                seconds,
            }
        };
        ios.into_iter().map(io).collect()
    })
}

const FORMATS: [&str; 18] = [
    "cloudphysics",
    "msr",
    "spc",
    "alibaba",
    "tencent",
    "systor",
    "fiu",
    "blkparse",
    "fio",
    "perf",
    "ftrace",
    "biosnoop",
    "strace",
    "blkreplay",
    "fio-lat",
    "header",
    "vscsi",
    "blktrace",
];

fn write(format: &str, ios: &[Io]) -> Vec<u8> {
    let record = |&Io {
                      is_write,
                      sector,
                      sectors,
                      seconds,
                  }: &Io| {
        let (offset, bytes, micros) = (sector * 512, sectors * 512, seconds * 1_000_000);
        let flag = usize::from(is_write);
        let (letter, word, code) = (
            ["R", "W"][flag],
            ["read", "write"][flag],
            [0x28, 0x2a][flag],
        );
        let line = match format {
            "cloudphysics" => format!("1,{seconds},{code:x},{bytes},{sector}"),
            "msr" => format!("{micros}0,host,0,{word},{offset},{bytes},9"),
            "spc" => format!("0,{sector},{bytes},{letter},{seconds}.5"),
            "alibaba" => format!("0,{letter},{offset},{bytes},{micros}"),
            "tencent" => format!("{seconds},{sector},{sectors},{flag},0"),
            "systor" => format!("{seconds}.25,0.001,{letter},0,{offset},{bytes}"),
            "fiu" => format!("{micros}000 1 db {sector} {sectors} {letter} 8 0 ff"),
            "blkparse" => {
                format!("8,0 0 1 {seconds}.000000007 1 D {letter} {sector} + {sectors} [db]")
            }
            "fio" => format!("{micros} file {word} {offset} {bytes}"),
            "perf" => format!(
                "a 1: b 7 [000] {seconds}.25: block:block_rq_issue: 8,0 {letter} {bytes} () {sector} + {sectors} [a 1: b]"
            ),
            "ftrace" => format!(
                "a b-7 [000] d..1. {seconds}.25: block_rq_complete: 8,0 {letter}S () {sector} + {sectors} be,0,4 [0]"
            ),
            "biosnoop" => format!("{seconds}.25 R 1 2 7 sda {letter} {sector} {bytes} 0.5"),
            "strace" => format!(
                "7 {seconds}.25 p{word}64(3</f>, \"1, 2) = 3\"..., {bytes}, {offset}) = {bytes}"
            ),
            "blkreplay" => format!("{seconds}.25 ; {sector} ; {sectors} ; {letter} ; 0.0 ; 0.0"),
            "fio-lat" => format!("{seconds}000, 70123, {flag}, {bytes}, {offset}, 0"),
            "header" => format!("{word},{bytes},{sector},{micros}"),
            "blktrace" => {
                let action = 1 | 1 << (16 + flag);
                let event = samples::BlkEvent {
                    time_ns: micros * 1000,
                    sector,
                    bytes,
                    action,
                    cpu: 0,
                };
                return event.record(7, false);
            }
            _ => return samples::vscsi_record(1, code, bytes, sector, micros),
        };
        (line + "\r\n").into_bytes()
    };
    let header = match format {
        "fio" => "fio version 3 iolog\n",
        "header" => "op,size_bytes,sector,time_us\n",
        _ => "",
    };
    header.bytes().chain(ios.iter().flat_map(record)).collect()
}

/// Hands out a few bytes at a time, as a pipe may.
struct Trickle<'a>(&'a [u8], usize);

impl io::Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = buffer.len().min(self.1);
        self.0.read(&mut buffer[..len])
    }
}

fn valid_files() -> Vec<Vec<u8>> {
    let text = samples::TEXT
        .map(|(_, file, _)| file)
        .into_iter()
        .chain([samples::LIS, samples::IDS]);
    let archive = containers::archive(&[("a", samples::MSR.as_bytes())]);
    let others = [
        samples::vscsi(1),
        samples::vscsi(2),
        samples::oracle_general(),
        blktrace::event(1, blktrace::QUEUE)
            .record(7, false)
            .repeat(3),
        blktrace::event(1, blktrace::QUEUE)
            .record(8, true)
            .repeat(3),
        pool::recording(),
        strace::WITHOUT_PATHS.into(),
        home_made::TIME_FIRST.into(),
    ];
    text.map(Vec::from)
        .chain(others)
        .chain(containers::compressed(&archive))
        .chain([archive])
        .collect()
}

fn splice() -> impl Strategy<Value = (Index, usize, Vec<u8>)> {
    let tokens = [
        "",
        ",",
        " ",
        "\t",
        "\"",
        "\n",
        "\r",
        "#",
        "*",
        "-",
        ".",
        "E+99",
        "0x",
        "18446744073709551615",
    ];
    (
        any::<Index>(),
        0..6usize,
        prop_oneof![
            select(tokens.to_vec()).prop_map(Vec::from),
            vec(any::<u8>(), 1..4)
        ],
    )
}

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn any_workload_survives_any_format(ios in workload(), format in select(&FORMATS), piece in 1..100usize) {
        let file = write(format, &ios);
        let trace = Trace::from_reader("input", Trickle(&file, piece), &Options::default()).unwrap();
        prop_assert_eq!(&trace.summary().format, format);
        let op = |io: &Io| if io.is_write { Op::Write } else { Op::Read };
        let expected: Vec<_> = ios.iter().map(|io| (op(io), io.sector * 512, io.sectors * 512)).collect();
        prop_assert_eq!(extents(&trace), expected);
        let expected: Vec<_> = ios.iter().map(|io| (io.seconds - ios[0].seconds) * 1_000_000_000).collect();
        prop_assert_eq!(times_ns(&trace), expected);
    }

    #[test]
    fn a_request_covers_the_pages_of_its_bytes(block in 0..1u64 << 40, count in 1..9u64, block_bytes in 1..3000u64, shift in 9..17u32) {
        let options = with(|options| (options.block_bytes, options.page_bytes) = (Some(block_bytes), 1 << shift));
        let request = requests(&read_with(format!("{block} {count} 0 0\n"), &options))[0];
        let mut pages: Vec<_> = (block * block_bytes..(block + count) * block_bytes).map(|byte| byte >> shift).collect();
        pages.dedup();
        prop_assert_eq!((request.first_page..).take(request.pages as usize).collect::<Vec<_>>(), pages);
    }

    #[test]
    fn a_bad_line_is_located_or_counted(ios in workload(), format in select(&FORMATS[..16]), place in any::<Index>()) {
        let file = write(format, &ios);
        let mut lines: Vec<_> = file.split_inclusive(|&byte| byte == b'\n').collect();
        let index = 1 + place.index(lines.len());
        lines.insert(index, b"12 oops\r\n");
        assert_refused(lines.concat(), &[&format!("input:{}: expected", index + 1)]);
        let trace = read_with(lines.concat(), &with(|options| options.skip_bad = true));
        prop_assert_eq!((trace.summary().requests(), trace.summary().skipped()), (ios.len() as u64, 1));
    }
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn damage_gives_an_error_or_a_sound_trace(mut file in select(valid_files()), splices in vec(splice(), 1..5), skip_bad: bool) {
        for (place, removed, inserted) in splices {
            let start = place.index(file.len() + 1);
            file.splice(start..file.len().min(start + removed), inserted);
        }
        let options = with(|options| options.skip_bad = skip_bad);
        invariants::check(Trace::from_reader("input", &file[..], &options), &options);
    }
}
