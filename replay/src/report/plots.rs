//! The plots, as SVG.

use std::ops::Range;

use bufpool::policy::Mode;
use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::{Latencies, Report, Run, units};

pub type PlotResult<T> = Result<T, DrawingAreaErrorKind<std::io::Error>>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

const WIDTH: u32 = 900;
const HEIGHT: u32 = 380;
const LEGEND_WIDTH: u32 = 190;
const LEGEND_ROW_HEIGHT: i32 = 19;
const FONT: (&str, u32) = ("sans-serif", 16);
/// Okabe and Ito's colours first, which colour-blind readers can tell apart.
const COLORS: [u32; 12] = [
    0xd55e00, 0x0072b2, 0x009e73, 0xcc79a7, 0xe69f00, 0x56b4e9, 0x882255, 0x999933, 0x332288,
    0x8c564b, 0x44aa99, 0x999999,
];
/// The latency plot ends at the 99.99th percentile.
const NINES: f64 = 4.0;

struct Axis<'a> {
    title: &'a str,
    range: Range<f64>,
    ticks: usize,
    label: &'a dyn Fn(&f64) -> String,
}

struct Line {
    name: String,
    color: RGBColor,
    points: Vec<(f64, f64)>,
    /// Marked, and not joined.
    rings: Vec<(f64, f64)>,
}

/// A stretch of the x axis with a coloured background.
struct Band {
    name: String,
    color: RGBColor,
    span: Range<f64>,
}

pub fn hit_ratio_by_size(report: &Report, curve: &[Run]) -> PlotResult<String> {
    let lines = lines_by_size(report, curve, |run| Some(100.0 * run.hit_ratio));
    draw(size_axis(&lines), hit_ratio_axis(&lines), &lines, &[], true)
}

pub fn page_writes_by_size(report: &Report, curve: &[Run]) -> PlotResult<String> {
    let lines = lines_by_size(report, curve, |run| Some(run.page_writes? as f64));
    let y = Axis {
        title: "page writes",
        range: 0.0..1.05 * extent(&lines, |point| point.1).end,
        ticks: 8,
        label: &|pages| units::rounded(*pages),
    };
    draw(size_axis(&lines), y, &lines, &[], true)
}

/// Lines through all that was simulated, and rings around the report's own runs.
fn lines_by_size(report: &Report, curve: &[Run], figure: fn(&Run) -> Option<f64>) -> Vec<Line> {
    let mut lines: Vec<Line> = Vec::new();
    for (index, run) in report.runs.iter().chain(curve).enumerate() {
        let log_bytes = (run.frames as f64 * report.page_size as f64).log2();
        let point = figure(run).map(|figure| (log_bytes, figure));
        let known = lines.iter().position(|line| line.name == run.policy);
        let line = known.unwrap_or(lines.len());
        lines.extend(known.is_none().then(|| policy_line(run, line, Vec::new())));
        let Line { points, rings, .. } = &mut lines[line];
        rings.extend(point.filter(|_| index < report.runs.len()));
        points.extend(point.filter(|_| run.device.is_none()));
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
    }
    // Only now, so that a policy has the same colour in every plot.
    lines.retain(|line| !line.points.is_empty() || !line.rings.is_empty());
    lines
}

fn size_axis(lines: &[Line]) -> Axis<'static> {
    let sizes = extent(lines, |point| point.0);
    let range = (sizes.start - 0.05).floor()..(sizes.end + 0.05).ceil();
    Axis {
        title: "cache size",
        ticks: whole_ticks(&range),
        range,
        label: &|log_bytes| units::bytes(log_bytes.exp2() as u64),
    }
}

/// `runs` share one size. The background shows the modes of the first that has any.
pub fn hit_ratio_over_time(runs: &[&Run]) -> PlotResult<String> {
    let line = |(index, run): (usize, &&Run)| {
        let windows = run.timeline.windows.iter();
        let points = windows.map(|window| (window.accesses.end as f64, 100.0 * window.hit_ratio));
        policy_line(run, index, points.collect())
    };
    let lines: Vec<_> = runs.iter().enumerate().map(line).collect();
    let mut bands = runs.iter().map(|run| mode_bands(run));
    let bands = bands.find(|bands| !bands.is_empty()).unwrap_or_default();
    let x = Axis {
        title: "page accesses",
        range: 0.0..extent(&lines, |point| point.0).end.max(1.0),
        ticks: 10,
        label: &|accesses| units::rounded(*accesses),
    };
    draw(x, hit_ratio_axis(&lines), &lines, &bands, false)
}

/// Latency against percentile, both stretched so that the tail has room.
pub fn latency(latencies: &Latencies) -> PlotResult<String> {
    let quantile = |nines: f64| 1.0 - 0.1_f64.powf(nines);
    let mut lines = Vec::new();
    for ((name, latency), color) in latencies.recorded().zip(COLORS) {
        let points = (0..=160).map(|step| {
            let nines = NINES * f64::from(step) / 160.0;
            let ns = latency.0.value_at_quantile(quantile(nines)).max(1);
            (nines, (ns as f64).log10())
        });
        lines.push(Line {
            name: name.into(),
            color: rgb(color),
            points: points.collect(),
            rings: Vec::new(),
        });
    }
    let x = Axis {
        title: "percentile",
        range: 0.0..NINES,
        ticks: whole_ticks(&(0.0..NINES)),
        label: &|nines| format!("{}", (1e4 * quantile(*nines)).round() / 100.0),
    };
    let times = extent(&lines, |point| point.1);
    let range = times.start.floor()..times.end.floor() + 1.0;
    let y = Axis {
        title: "latency",
        ticks: whole_ticks(&range),
        range,
        label: &|log_ns| units::duration(10_f64.powf(*log_ns)),
    };
    draw(x, y, &lines, &[], false)
}

fn policy_line(run: &Run, index: usize, points: Vec<(f64, f64)>) -> Line {
    let color = COLORS[index % COLORS.len()];
    Line {
        name: run.policy.clone(),
        color: rgb(if run.is_opt() { 0x222222 } else { color }),
        points,
        rings: Vec::new(),
    }
}

fn mode_bands(run: &Run) -> Vec<Band> {
    let stretches = run.timeline.windows.chunk_by(|a, b| a.mode == b.mode);
    let bands = stretches.filter_map(|windows| {
        let (first, last) = (windows.first()?, windows.last()?);
        let mode = first.mode?;
        Some(Band {
            name: format!("{mode} mode"),
            color: rgb(match mode {
                Mode::Scan => 0xfbe3c5,
                Mode::Frequency => 0xd5e8f7,
                Mode::Recency => 0xd9f0d6,
                _ => 0xece6f2,
            }),
            span: first.accesses.start as f64..last.accesses.end as f64,
        })
    });
    bands.collect()
}

fn hit_ratio_axis(lines: &[Line]) -> Axis<'static> {
    let highest = extent(lines, |point| point.1).end;
    Axis {
        title: "hit ratio",
        range: 0.0..((highest / 10.0).floor() * 10.0 + 10.0).min(100.0),
        ticks: 11,
        label: &|percent| format!("{percent:.0}%"),
    }
}

/// From the least to the greatest of one coordinate.
fn extent(lines: &[Line], coordinate: fn(&(f64, f64)) -> f64) -> Range<f64> {
    let points = lines.iter().map(|line| [&line.points, &line.rings]);
    let values = || points.clone().flatten().flatten().map(coordinate);
    values().reduce(f64::min).unwrap_or(0.0)..values().reduce(f64::max).unwrap_or(0.0)
}

/// A limit on ticks that keeps them on whole numbers.
fn whole_ticks(range: &Range<f64>) -> usize {
    ((range.end - range.start) as usize + 1).min(11)
}

fn rgb(color: u32) -> RGBColor {
    let [_, red, green, blue] = color.to_be_bytes();
    RGBColor(red, green, blue)
}

fn draw(x: Axis, y: Axis, lines: &[Line], bands: &[Band], dots: bool) -> PlotResult<String> {
    let mut keys: Vec<_> = lines
        .iter()
        .map(|line| (&*line.name, line.color, 1))
        .collect();
    for band in bands {
        if !keys.iter().any(|key| key.0 == band.name) {
            keys.push((&band.name, band.color, 6));
        }
    }
    let height = HEIGHT.max((keys.len() as u32 + 2) * LEGEND_ROW_HEIGHT as u32);
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        root.fill(&WHITE)?;
        let (plot, legend) = root.split_horizontally(WIDTH - LEGEND_WIDTH);
        let mut chart = ChartBuilder::on(&plot)
            .margin(12)
            .margin_right(30)
            .x_label_area_size(48)
            .y_label_area_size(72)
            .build_cartesian_2d(x.range.clone(), y.range.clone())?;
        chart.draw_series(bands.iter().map(|band| {
            let corners = [
                (band.span.start, y.range.start),
                (band.span.end, y.range.end),
            ];
            Rectangle::new(corners, band.color.filled())
        }))?;
        draw_axes(&mut chart, &x, &y)?;
        let rings = lines.iter().flat_map(|line| &line.rings);
        chart.draw_series(rings.map(|&(at, _)| {
            PathElement::new([(at, y.range.start), (at, y.range.end)], rgb(0x999999))
        }))?;
        // Backwards, so that the first policy named lies on top.
        for line in lines.iter().rev() {
            let style = line.color.filled().stroke_width(2);
            let series = LineSeries::new(line.points.iter().copied(), style);
            chart.draw_series(series.point_size(if dots { 3 } else { 0 }))?;
            let ring = |&point| Circle::new(point, 8, line.color.stroke_width(2));
            chart.draw_series(line.rings.iter().map(ring))?;
        }
        draw_legend(&legend, &keys)?;
        root.present()?;
    }
    Ok(svg)
}

fn draw_axes(chart: &mut Chart, x: &Axis, y: &Axis) -> PlotResult<()> {
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .label_style(FONT)
        .x_desc(x.title)
        .x_labels(x.ticks)
        .x_label_formatter(x.label)
        .y_desc(y.title)
        .y_labels(y.ticks)
        .y_label_formatter(y.label)
        .draw()
}

/// Beside the plot, where it hides nothing. A key is a name, a colour and half a thickness.
fn draw_legend(area: &Area, keys: &[(&str, RGBColor, i32)]) -> PlotResult<()> {
    for (&(name, color, half), row) in keys.iter().zip(1..) {
        let y = row * LEGEND_ROW_HEIGHT;
        area.draw(&Rectangle::new(
            [(0, y - half), (20, y + half + 1)],
            color.filled(),
        ))?;
        area.draw(&Text::new(name, (26, y - 5), FONT))?;
    }
    Ok(())
}
