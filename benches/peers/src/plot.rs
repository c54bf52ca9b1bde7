//! The ratios as a picture: a dot for the median and a line for the spread, on a logarithmic scale.

use crate::server::Server;
use crate::table::{Ratio, Row};

const WIDTH: f64 = 900.0;
const TOP: f64 = 78.0;
const ROW_HEIGHT: f64 = 26.0;
const LEFT: f64 = 330.0;
const RIGHT: f64 = 870.0;
const TICKS: [f64; 7] = [0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0];
const COLOURS: [&str; 4] = ["#0b8a6b", "#2b62d9", "#c2570c", "#8b3fc4"];
const MUTED: &str = "#5d6b80";

fn x_of(ratio: f64) -> f64 {
    let [least, .., most] = TICKS;
    let share = (ratio.clamp(least, most) / least).ln() / (most / least).ln();
    (LEFT + share * (RIGHT - LEFT)).round()
}

pub fn draw(rows: &[Row], servers: &[Server]) -> String {
    let own: Vec<_> = (0..servers.len()).filter(|&index| servers[index].kind.is_parkd()).collect();
    let bottom = TOP + ROW_HEIGHT * rows.len() as f64;
    let height = bottom + 12.0;
    let mut lines = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" font-family="system-ui, sans-serif" font-size="13" fill="#182230">"##
        ),
        format!(r##"<rect width="{WIDTH}" height="{height}" rx="8" fill="#fff"/>"##),
        r#"<text x="18" y="26" font-weight="600">The best peer's cost over parkd's</text>"#
            .to_owned(),
        format!(
            r#"<text x="18" y="45" fill="{MUTED}">Right of 1, parkd is ahead. A hollow dot is a tie, and a line spans the runs.</text>"#
        ),
    ];
    for (place, (&index, colour)) in own.iter().zip(COLOURS).enumerate() {
        let x = 620 + 130 * place;
        let label = servers[index].label.replace(['<', '&'], " ");
        lines.push(format!(r#"<text x="{x}" y="26" fill="{colour}">● {label}</text>"#));
    }
    for tick in TICKS {
        let x = x_of(tick);
        let colour = if tick == 1.0 { MUTED } else { "#e3e8ef" };
        lines.push(format!(r#"<path d="M{x} {TOP}V{bottom}" stroke="{colour}"/>"#));
        let y = TOP - 6.0;
        lines.push(format!(
            r#"<text x="{x}" y="{y}" text-anchor="middle" fill="{MUTED}">{tick}</text>"#
        ));
    }
    for (place, row) in rows.iter().enumerate() {
        let y = TOP + ROW_HEIGHT * (place as f64 + 0.5);
        let ratios: Vec<_> = own.iter().map(|&index| row.ratio(index, servers)).collect();
        let peer = ratios.iter().flatten().next().map_or("", |ratio| &servers[ratio.peer].label);
        lines.push(format!(
            r#"<text x="18" y="{}">{}<tspan dx="8" fill="{MUTED}" font-size="11">{}, {peer}</tspan></text>"#,
            y + 4.0,
            row.scenario,
            row.unit
        ));
        for (place, (ratio, colour)) in ratios.iter().zip(COLOURS).enumerate() {
            lines.extend(
                ratio.as_ref().map(|ratio| mark(ratio, y - 4.0 + 8.0 * place as f64, colour)),
            );
        }
    }
    lines.join("\n") + "\n</svg>\n"
}

fn mark(ratio: &Ratio, y: f64, colour: &str) -> String {
    let fill = if ratio.is_tie() { "#fff" } else { colour };
    let [least, median, most] = [ratio.least, ratio.median, ratio.most].map(x_of);
    format!(
        r#"<g stroke="{colour}" stroke-width="1.5"><path d="M{least} {y}H{most}"/><circle cx="{median}" cy="{y}" r="3.5" fill="{fill}"/></g>"#
    )
}
