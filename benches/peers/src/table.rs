//! The results, as a table in Markdown.

use crate::scenario::Scenario;
use crate::server::Server;

/// Two servers that differ by less than this share are called equal.
const TIE: f64 = 0.05;

/// What one run has measured, for each subscriber or delivery.
#[derive(Clone, Copy)]
pub struct Figures {
    pub bytes: f64,
    pub connect_micros: f64,
    pub delivery_micros: f64,
}

pub struct Row {
    pub scenario: &'static str,
    pub unit: &'static str,
    /// For each server, the cost in each run. It has none if it cannot serve the scenario.
    costs: Vec<Vec<f64>>,
}

/// The best peer's cost over that of a parkd, in the runs that they had next to each other.
pub struct Ratio {
    pub peer: usize,
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Ratio {
    pub fn is_tie(&self) -> bool {
        (self.median - 1.0).abs() < TIE || (self.least < 1.0 && 1.0 < self.most)
    }
}

pub fn print_head(servers: &[Server]) {
    let labels: String = servers.iter().map(|server| format!(" {} |", server.label)).collect();
    let own = || servers.iter().filter(|server| server.kind.is_parkd());
    let ratios: String =
        own().map(|server| format!(" Best peer over {} |", server.label)).collect();
    println!("| Scenario | Cost |{labels}{ratios}");
    println!("|{}", "---|".repeat(2 + servers.len() + own().count()));
}

impl Row {
    pub fn all_of(scenario: &Scenario, runs: &[Vec<Figures>]) -> Vec<Self> {
        let row = |unit, cost: fn(&Figures) -> f64| Self {
            scenario: scenario.name,
            unit,
            costs: runs.iter().map(|runs| runs.iter().map(cost).collect()).collect(),
        };
        if scenario.is_parking {
            vec![row("bytes", |it| it.bytes), row("µs to connect", |it| it.connect_micros)]
        } else {
            vec![row("µs a delivery", |it| it.delivery_micros)]
        }
    }

    pub fn ratio(&self, own: usize, servers: &[Server]) -> Option<Ratio> {
        let peers = (0..servers.len()).filter(|&index| !servers[index].kind.is_parkd());
        let peers = peers.filter_map(|index| Some((index, median(&self.costs[index])?)));
        let (peer, _) = peers.min_by(|left, right| left.1.total_cmp(&right.1))?;
        let pairs = self.costs[peer].iter().zip(&self.costs[own]);
        let ratios: Vec<_> = pairs.map(|(theirs, ours)| theirs / ours).collect();
        Some(Ratio {
            peer,
            median: median(&ratios)?,
            least: ratios.iter().copied().fold(f64::MAX, f64::min),
            most: ratios.iter().copied().fold(f64::MIN, f64::max),
        })
    }

    pub fn print(&self, servers: &[Server]) {
        let mut cells = vec![format!("`{}`", self.scenario), self.unit.to_owned()];
        cells.extend(self.costs.iter().map(|costs| median(costs).map(rounded).unwrap_or_default()));
        for own in (0..servers.len()).filter(|&index| servers[index].kind.is_parkd()) {
            let describe = |ratio: Ratio| {
                let Ratio { median, least, most, .. } = ratio;
                let verdict = if ratio.is_tie() { ", a tie" } else { "" };
                format!("{median:.2} ({least:.2} to {most:.2}){verdict}")
            };
            cells.push(self.ratio(own, servers).map(describe).unwrap_or_default());
        }
        println!("| {} |", cells.join(" | "));
    }
}

fn median(values: &[f64]) -> Option<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let lower = sorted.get(sorted.len().checked_sub(1)? / 2)?;
    Some((lower + sorted[sorted.len() / 2]) / 2.0)
}

fn rounded(value: f64) -> String {
    let decimals = match value {
        ..10.0 => 2,
        ..100.0 => 1,
        _ => 0,
    };
    format!("{value:.decimals$}")
}
