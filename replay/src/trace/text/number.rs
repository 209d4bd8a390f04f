//! Parses numbers exactly, never through a float, and says what is wrong with one that fails.

use crate::trace::error::quote;
use crate::trace::record::SECOND_NS;

/// Why a field is not the number that was expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flaw {
    NotANumber,
    Negative,
    Fraction,
    TooLarge,
    Rounded,
    Grouped,
}

impl Flaw {
    pub fn explain(self, field: &[u8]) -> String {
        let cause = match self {
            Flaw::NotANumber if !field.is_ascii() => ", which is not in ASCII digits",
            Flaw::NotANumber => "",
            Flaw::Negative => ", which is negative",
            Flaw::Fraction => ", which has a fraction",
            Flaw::TooLarge => ", which does not fit 64 bits",
            Flaw::Rounded => {
                ", which a spreadsheet has rounded; use the original file, or import the column as text"
            }
            Flaw::Grouped => ", which seems to have thousands separators; save it without them",
        };
        format!("found {}{cause}", quote(field))
    }
}

/// Plain digits that cannot overflow: nearly every number in a trace.
#[inline]
pub(super) fn digits(field: &[u8]) -> Option<u64> {
    if !(1..=19).contains(&field.len()) {
        return None;
    }
    field.iter().try_fold(0, |number, byte| {
        let digit = byte.wrapping_sub(b'0');
        (digit < 10).then(|| number * 10 + u64::from(digit))
    })
}

/// An offset, a length or an id. `4096.0`, `4.096E+03` and `0x1000` pass, as no digit is lost.
#[inline]
pub(super) fn whole(field: &[u8]) -> Result<u64, Flaw> {
    digits(field).map_or_else(|| unusual_whole(field), Ok)
}

#[cold]
fn unusual_whole(field: &[u8]) -> Result<u64, Flaw> {
    if let [b'0', b'x' | b'X', digits @ ..] = field {
        return hexadecimal(digits).ok_or(Flaw::NotANumber);
    }
    if is_grouped(field) {
        return Err(Flaw::Grouped);
    }
    let decimal = Decimal::parse(field)?;
    if decimal.exponent > 0 {
        return Err(Flaw::Rounded);
    }
    let divisor = 10u128
        .checked_pow(decimal.exponent.unsigned_abs())
        .ok_or(Flaw::Fraction)?;
    if decimal.digits % divisor != 0 {
        return Err(Flaw::Fraction);
    }
    u64::try_from(decimal.digits / divisor).map_err(|_| Flaw::TooLarge)
}

pub(super) fn hexadecimal(digits: &[u8]) -> Option<u64> {
    let push = |number: u64, &byte: &u8| {
        Some(number.checked_mul(16)? + u64::from(char::from(byte).to_digit(16)?))
    };
    digits
        .iter()
        .try_fold(0, push)
        .filter(|_| !digits.is_empty())
}

pub(super) struct Time {
    pub ns: u128,
    /// Its last digits are lost, as in `1.28166E+17`.
    pub is_rounded: bool,
}

/// A time, in a unit of `unit_ns`. Digits below a nanosecond are dropped.
#[inline]
pub(super) fn time(field: &[u8], unit_ns: u64) -> Result<Time, Flaw> {
    let unit_ns = u128::from(unit_ns);
    if let Some(units) = digits(field) {
        return Ok(Time {
            ns: u128::from(units) * unit_ns,
            is_rounded: false,
        });
    }
    // `1.234` is an everyday time, but `1,234` could be either of two.
    let decimal = match Decimal::parse(field) {
        Ok(decimal) if !(field.contains(&b',') && is_grouped(field)) => decimal,
        Err(flaw) if !is_grouped(field) => return Err(flaw),
        _ => return Err(Flaw::Grouped),
    };
    let scaled = decimal.digits.checked_mul(unit_ns).ok_or(Flaw::TooLarge)?;
    let power = 10u128.checked_pow(decimal.exponent.unsigned_abs());
    let is_rounded = decimal.exponent > 0;
    let ns = if is_rounded {
        power
            .and_then(|power| scaled.checked_mul(power))
            .ok_or(Flaw::TooLarge)?
    } else {
        power.map_or(0, |power| scaled / power)
    };
    Ok(Time { ns, is_rounded })
}

/// A time in seconds, or a time of day such as `13:05:59.25`.
pub(super) fn seconds_or_time_of_day(field: &[u8]) -> Option<u128> {
    let mut parts = field.rsplit(|&byte| byte == b':');
    let seconds_ns = time(parts.next()?, SECOND_NS).ok()?.ns;
    match [parts.next(), parts.next(), parts.next()] {
        [None, ..] => Some(seconds_ns),
        [Some(minutes), Some(hours), None] => {
            let minutes = u128::from(digits(hours)?) * 60 + u128::from(digits(minutes)?);
            seconds_ns.checked_add(minutes * 60 * u128::from(SECOND_NS))
        }
        _ => None,
    }
}

/// Whether the field is meant as a number, however badly it is spelled.
#[inline]
pub(super) fn resembles_number(field: &[u8]) -> bool {
    matches!(
        field,
        [b'0'..=b'9', ..] | [b'-' | b'+' | b'.', b'0'..=b'9', ..]
    )
}

/// Whether the field stands where a number was: in other digits, or as a program's word for none.
pub(super) fn is_spoilt(field: &[u8]) -> bool {
    const NOT_NUMBERS: [&str; 7] = ["nan", "na", "n/a", "null", "none", "inf", "infinity"];
    let is_other_digit = |character: char| character.is_numeric() && !character.is_ascii();
    matches!(field, [b'#', b'A'..=b'Z', ..])
        || (!field.is_ascii() && String::from_utf8_lossy(field).starts_with(is_other_digit))
        || (NOT_NUMBERS.iter()).any(|word| field.eq_ignore_ascii_case(word.as_bytes()))
}

/// Whether the field is digits in groups of three, with any one mark between them.
fn is_grouped(field: &[u8]) -> bool {
    let text = String::from_utf8_lossy(field);
    let mut groups = text
        .split([',', '.', '\'', '_', ' ', '\u{a0}', '\u{202f}'])
        .map(str::as_bytes);
    let leads = |group: &[u8]| group.len() <= 3 && digits(group).is_some() && group[0] != b'0';
    let follows = |group: &[u8]| group.len() == 3 && digits(group).is_some();
    groups.next().is_some_and(leads) && groups.next().is_some_and(follows)
}

/// The number `digits` × 10^`exponent`, with every digit that was written.
struct Decimal {
    digits: u128,
    exponent: i32,
}

impl Decimal {
    fn parse(field: &[u8]) -> Result<Decimal, Flaw> {
        let unsigned = match field {
            [b'-', b'0'..=b'9', ..] => return Err(Flaw::Negative),
            [b'+', rest @ ..] => rest,
            _ => field,
        };
        let mut decimal = Decimal {
            digits: 0,
            exponent: 0,
        };
        let (mut any_digit, mut in_fraction) = (false, false);
        for (index, &byte) in unsigned.iter().enumerate() {
            match byte {
                b'0'..=b'9' if decimal.digits < u128::MAX / 16 => {
                    decimal.digits = decimal.digits * 10 + u128::from(byte - b'0');
                    decimal.exponent -= i32::from(in_fraction);
                    any_digit = true;
                }
                b'0'..=b'9' => return Err(Flaw::TooLarge),
                b'.' | b',' if !in_fraction => in_fraction = true,
                b'e' | b'E' => {
                    let power = str::from_utf8(&unsigned[index + 1..])
                        .ok()
                        .and_then(|power| power.parse::<i8>().ok());
                    decimal.exponent += i32::from(power.ok_or(Flaw::NotANumber)?);
                    break;
                }
                _ => return Err(Flaw::NotANumber),
            }
        }
        if any_digit {
            Ok(decimal)
        } else {
            Err(Flaw::NotANumber)
        }
    }
}
