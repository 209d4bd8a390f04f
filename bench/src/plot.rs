//! Latency against load, as SVG.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use crate::measure::Load;

const SIZE: (u32, u32) = (900, 360);
const FONT: (&str, u32) = ("sans-serif", 16);
/// From Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLORS: [RGBColor; 3] = [
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0x44, 0x44, 0x44),
];

/// One side, with a point for each depth.
pub struct Curve {
    pub name: &'static str,
    pub loads: Vec<Load>,
}

pub fn latency_against_load(path: &Path, curves: &[Curve; 3]) -> Result<()> {
    let page = SVGBackend::new(path, SIZE).into_drawing_area();
    page.fill(&WHITE)?;
    let medians: fn(&Load) -> f64 = |load| load.p50_us;
    let panels = [("p50", medians), ("p99", |load| load.p99_us)];
    for (area, (title, latency_us)) in page.split_evenly((1, 2)).iter().zip(panels) {
        let point = |load: &Load| (load.per_second / 1e3, latency_us(load));
        let points = curves.iter().flat_map(|curve| &curve.loads).map(point);
        let (right, top) = points.fold((0.0, 0.0), |(x, y), p| (p.0.max(x), p.1.max(y)));
        let mut chart = ChartBuilder::on(area)
            .margin(14)
            .x_label_area_size(44)
            .y_label_area_size(62)
            .build_cartesian_2d(0.0..right * 1.05, 0.0..top * 1.05)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_labels(6)
            .y_labels(6)
            .x_label_formatter(&|x| format!("{x:.0}"))
            .y_label_formatter(&|y| format!("{y:.0}"))
            .label_style(FONT)
            .x_desc("thousand reads a second")
            .y_desc(format!("{title} latency, µs"))
            .draw()?;
        for (curve, color) in curves.iter().zip(COLORS) {
            let style = color.filled().stroke_width(2);
            let line = LineSeries::new(curve.loads.iter().map(point), style).point_size(3);
            chart
                .draw_series(line)?
                .label(curve.name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .background_style(WHITE.mix(0.7))
            .label_font(FONT)
            .draw()?;
    }
    Ok(page.present()?)
}
