//! Dates as nginx reads them. Unlike nginx, this refuses another zone than UTC, since ignoring it
//! would skip messages without a gap.

use jiff::civil::DateTime;
use jiff::tz::Offset;

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
/// A year of two digits below this is in the 21st century.
const FIRST_YEAR_OF_TWO_DIGITS: i16 = 70;

/// Reads all three of HTTP's forms, also with `+` for a space, as seconds since 1970.
pub fn unix_seconds(text: &str) -> Option<u64> {
    let text = text.split(';').next()?;
    let words = || text.split(|c: char| !c.is_ascii_alphanumeric() && c != ':');
    let month = words().find_map(|word| {
        MONTHS.iter().position(|name| word.get(..3).is_some_and(|it| it.eq_ignore_ascii_case(name)))
    })?;
    let mut numbers = words().filter_map(|word| word.parse::<i16>().ok());
    let day = numbers.next()?.try_into().ok()?;
    let year = match numbers.next()? {
        year @ ..FIRST_YEAR_OF_TWO_DIGITS => year + 2000,
        year @ ..100 => year + 1900,
        year => year,
    };
    let is_harmless = |word: &str| {
        ["", "gmt", "utc", "ut", "z"].contains(&&*word.to_ascii_lowercase())
            || word.parse().is_ok_and(|number: i16| number == 0 || number == year)
    };
    if !words().skip_while(|word| !word.contains(':')).skip(1).all(is_harmless) {
        return None;
    }
    let mut time =
        words().find(|word| word.contains(':'))?.split(':').map(|part| part.parse().ok());
    let mut next = || time.next().flatten();
    let civil = DateTime::new(year, month as i8 + 1, day, next()?, next()?, next()?, 0).ok()?;
    Offset::UTC.to_timestamp(civil).ok()?.as_second().try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_zone_is_not_taken_for_utc() {
        for zone in ["+0200", "-05:00", "CEST"] {
            assert_eq!(unix_seconds(&format!("Thu, 18 Dec 2025 20:00:00 {zone}")), None);
        }
    }

    #[test]
    fn every_form_that_nginx_takes_is_read() {
        for text in [
            "Thu, 18 Dec 2025 20:00:00 GMT",
            "Thu, 18 Dec 2025 20:00:00 UTC",
            "Mon,+18+Dec+2025+20:00:00++0000",
            "Thursday, 18-Dec-25 20:00:00 GMT; length=12",
            "Thu Dec 18 20:00:00 2025",
        ] {
            assert_eq!(unix_seconds(text), Some(1_766_088_000), "{text}");
        }
        for text in ["", "1766088000", "Thu, 31 Feb 2025 20:00:00 GMT", "18 Dec 2025"] {
            assert_eq!(unix_seconds(text), None, "{text}");
        }
    }
}
