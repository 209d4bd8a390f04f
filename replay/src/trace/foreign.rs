//! Names the files that are mistaken for traces, and says what to do with each.

const EXPORT: &str = "export its table as CSV";
const NO_TRACE: &str = "it holds no block trace";

/// How a file begins, what it is, and what to do.
#[rustfmt::skip]
const BINARY: [(&[u8], &str, &str); 18] = [
    (b"PK\x03\x04", "a zip archive or a workbook", "unpack it, or save it as CSV"),
    (b"7z\xbc\xaf", "a 7z archive", "unpack it first"),
    (b"Rar!\x1a\x07", "a RAR archive", "unpack it first"),
    (b"\x04\x22\x4d\x18", "lz4", "pipe it through `lz4 -dc`"),
    (b"\xf0\xde\xbc\x9a\x78\x56\x34\x12", "libCacheSim's lcs format, which is not read",
        "use the trace's oracleGeneral form, or print it with libCacheSim's tracePrint"),
    (b"PAR1\x15", "a Parquet file", EXPORT),
    (b"ARROW1\0", "an Arrow or Feather file", EXPORT),
    (b"Obj\x01", "an Avro file", EXPORT),
    (b"\x89HDF\r\n", "an HDF5 file", EXPORT),
    (b"\x93NUMPY", "a NumPy array", "save it as text with numpy.savetxt"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook or another Office file", "save it as CSV"),
    (b"SQLite format 3\0", "an SQLite database", EXPORT),
    (b"PERFILE2", "perf's own recording", "pipe `perf script -i FILE` into `--trace -`"),
    (b"\x17\x08\x44tracing", "trace-cmd's own recording", "pipe `trace-cmd report FILE` into `--trace -`"),
    (b"\xd4\xc3\xb2\xa1\x02\0", "a packet capture", NO_TRACE),
    (b"\x7fELF", "a program or a core dump", NO_TRACE),
    (b"\x89PNG\r\n", "a PNG image", NO_TRACE),
    (b"%PDF-", "a PDF document", NO_TRACE),
];

#[rustfmt::skip]
const TEXT: [(&[u8], &str, &str); 6] = [
    (b"version https://git-lfs", "a Git LFS pointer", "fetch the file itself with `git lfs pull`"),
    (b"<!doctype html", "a web page", "download the raw file"),
    (b"<html", "a web page", "download the raw file"),
    (b"<?xml", "XML", EXPORT),
    (b"{", "JSON", EXPORT),
    (b"[{", "JSON", EXPORT),
];

/// What to tell the user, if the file's magic number is known and is no trace's.
pub(super) fn binary(head: &[u8]) -> Option<String> {
    explain(&BINARY, head)
}

/// The same by the first line of text. A title may begin so too, so ask only once all else fails.
pub(super) fn text(first_line: &[u8]) -> Option<String> {
    match first_line.trim_ascii() {
        b"[" => explain(&TEXT, b"[{"),
        line => explain(&TEXT, &line.to_ascii_lowercase()),
    }
}

fn explain(kinds: &[(&[u8], &str, &str)], start: &[u8]) -> Option<String> {
    let (_, what, advice) = kinds.iter().find(|kind| start.starts_with(kind.0))?;
    Some(format!("this is {what}; {advice}"))
}
