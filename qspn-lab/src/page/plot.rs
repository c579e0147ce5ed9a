//! Line plots as SVG.

use super::{
    colouring::COLOURS,
    html::{Escaped, put, shortened},
    scale::{Axis, Scale},
};

// The edges of the area that holds the lines.
const LEFT: f64 = 62.0;
const RIGHT: f64 = 544.0;
const TOP: f64 = 20.0;
const BOTTOM: f64 = 240.0;

const DASHES: [&str; 4] =
    ["", "stroke-dasharray:7 7", "stroke-dasharray:0 8;stroke-width:4", "stroke-dasharray:12 4 1 4"];

const STYLE: &str = "text{fill:#5d6878;font:11px sans-serif}.axis{fill:#1c2430;font-size:12px;text-anchor:middle}\
    .rule{stroke:#dfe3ea}.series{fill:none;stroke-width:1.6;stroke-linecap:round}\
    .marker path{stroke:#5d6878;stroke-dasharray:4 2}.marker .grip{stroke:none}";

/// A line plot.
#[derive(Clone, Debug, Default)]
pub struct Plot {
    pub(crate) x: Axis,
    pub(crate) y: Axis,
    pub(crate) series: Vec<Series>,
    pub(crate) markers: Vec<Marker>,
}

/// One line of a plot, with its name in the legend.
#[derive(Clone, Debug, Default)]
pub struct Series {
    pub(crate) name: String,
    pub(crate) points: Vec<(f64, f64)>,
}

/// An event, drawn as a line across the plot.
#[derive(Clone, Debug)]
pub(crate) struct Marker {
    pub x: f64,
    pub label: String,
}

impl Plot {
    /// The axes fit themselves to the series.
    pub fn new(x: Axis, y: Axis, series: Vec<Series>) -> Self {
        Self { x, y, series, markers: Vec::new() }
    }

    /// The plot as a file of its own, with its style and legend inside.
    pub fn svg(&self) -> String {
        const ROW: usize = 16;
        let (mut out, height) = (String::new(), 292 + ROW * self.series.len());
        put!(out, "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 560 {height}'><style>{STYLE}</style>");
        out.push_str("<rect width='100%' height='100%' fill='#fff'/>");
        self.write_lines(&mut out);
        for (index, series) in self.series.iter().enumerate() {
            let (y, colour) = (296 + ROW * index, COLOURS[index % COLOURS.len()]);
            put!(out, "<path class='series' stroke='{colour}' d='M{LEFT} {y}h18'/>");
            put!(out, "<text x='{}' y='{}'>{}</text>", LEFT + 24.0, y + 4, Escaped(&series.name));
        }
        out + "</svg>\n"
    }

    pub(super) fn write(&self, out: &mut String) {
        out.push_str("<svg viewBox=\"0 0 560 284\">");
        self.write_lines(out);
        out.push_str("</svg><ul class=legend>");
        for (index, series) in self.series.iter().enumerate() {
            put!(out, "<li><i style=\"background:{}\"></i>{}", COLOURS[index % COLOURS.len()], Escaped(&series.name));
        }
        if !self.markers.is_empty() {
            out.push_str("<li><i class=event></i>event");
        }
        out.push_str("</ul>");
    }

    /// Well-formed XML, since a file of its own is read as that.
    fn write_lines(&self, out: &mut String) {
        let points = || self.series.iter().flat_map(Series::finite);
        let x = Scale::fit(&self.x, points().map(|point| point.0).chain(self.markers.iter().map(|marker| marker.x)));
        let y = Scale::fit(&self.y, points().map(|point| point.1));
        self.write_axes(out, &x, &y);
        self.write_markers(out, &x);
        for (index, series) in self.series.iter().enumerate() {
            let points: Vec<_> = series.finite().map(|(a, b)| (across(x.share(a)), up(y.share(b)))).collect();
            // Each line has gaps of its own, so that those below it show where they coincide.
            let (colour, dashes) = (COLOURS[index % COLOURS.len()], DASHES[index % DASHES.len()]);
            put!(out, "<polyline class=\"series\" stroke=\"{colour}\" style=\"{dashes}\" points=\"");
            // The first point comes twice, so that a series of one point shows as a dot.
            for (x, y) in points.first().into_iter().chain(&thinned(&points)) {
                put!(out, "{x:.1},{y:.1} ");
            }
            put!(out, "\"><title>{}</title></polyline>", Escaped(&series.name));
        }
    }

    fn write_axes(&self, out: &mut String, x: &Scale, y: &Scale) {
        for (share, label) in x.ticks() {
            let at = across(share);
            put!(out, "<path class=\"rule\" d=\"M{at:.1} {BOTTOM}v5\"/>");
            put!(out, "<text x=\"{at:.1}\" y=\"{}\" text-anchor=\"middle\">{label}</text>", BOTTOM + 18.0);
        }
        for (share, label) in y.ticks() {
            let at = up(share);
            put!(out, "<path class=\"rule\" d=\"M{LEFT} {at:.1}H{RIGHT}\"/>");
            put!(out, "<text x=\"{}\" y=\"{:.1}\" text-anchor=\"end\">{label}</text>", LEFT - 7.0, at + 4.0);
        }
        let (x_title, y_title) = (self.x.caption(), self.y.caption());
        put!(out, "<text class=\"axis\" x=\"{}\" y=\"278\">{}</text>", across(0.5), Escaped(&x_title));
        put!(
            out,
            "<text class=\"axis\" transform=\"rotate(-90)\" x=\"-{}\" y=\"13\">{}</text>",
            up(0.5),
            Escaped(&y_title)
        );
    }

    fn write_markers(&self, out: &mut String, x: &Scale) {
        const MAX_MARKERS: usize = 20;
        const LETTER_WIDTH: f64 = 6.0;
        let markers = self.markers.iter().filter(|marker| marker.x.is_finite());
        let mut markers: Vec<_> = markers.map(|marker| (across(x.share(marker.x)), marker.label.as_str())).collect();
        markers.sort_by(|a, b| a.0.total_cmp(&b.0));
        // Many lines would hide the data, so they become ticks along the top.
        let crowded = markers.len() > MAX_MARKERS;
        let end = if crowded { TOP - 3.0 } else { BOTTOM };
        let mut free_from = 0.0;
        for together in markers.chunk_by(|a, b| a.0.round() == b.0.round()) {
            let (at, first) = together[0];
            put!(
                out,
                "<g class=\"marker\"><path d=\"M{at:.1} 8V{end}\"/><path class=\"grip\" d=\"M{at:.1} 8V{end}\"/><title>"
            );
            for (_, label) in together.iter().take(MAX_MARKERS) {
                put!(out, "{}\n", Escaped(label));
            }
            if together.len() > MAX_MARKERS {
                put!(out, "and {} more", together.len() - MAX_MARKERS);
            }
            out.push_str("</title>");
            let label = shortened(first, 16) + if together.len() > 1 { " +" } else { "" };
            let label_end = at + 6.0 + LETTER_WIDTH * label.chars().count() as f64;
            if !crowded && at >= free_from && label_end <= RIGHT + 16.0 {
                put!(out, "<text x=\"{:.1}\" y=\"14\">{}</text>", at + 3.0, Escaped(&label));
                free_from = label_end;
            }
            out.push_str("</g>");
        }
    }
}

impl Series {
    /// The points come in ascending order of x, however many. Those that are not finite are left out.
    pub fn new(name: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { name: name.to_owned(), points: points.into_iter().collect() }
    }

    fn finite(&self) -> impl Iterator<Item = (f64, f64)> {
        self.points.iter().copied().filter(|(x, y)| x.is_finite() && y.is_finite())
    }
}

fn across(share: f64) -> f64 {
    LEFT + share * (RIGHT - LEFT)
}

fn up(share: f64) -> f64 {
    BOTTOM - share * (BOTTOM - TOP)
}

/// Keeps the first, lowest, highest and last point in each column of pixels, so that no spike is lost.
fn thinned(points: &[(f64, f64)]) -> Vec<(f64, f64)> {
    let mut kept = Vec::new();
    for column in points.chunk_by(|a, b| a.0.floor() == b.0.floor()) {
        let by_height = |a: &usize, b: &usize| column[*a].1.total_cmp(&column[*b].1);
        let (lowest, highest) = ((0..column.len()).min_by(by_height), (0..column.len()).max_by(by_height));
        let mut picks = [Some(0), lowest, highest, Some(column.len() - 1)];
        picks.sort_unstable();
        kept.extend(picks.into_iter().flatten().map(|pick| column[pick]));
    }
    kept.dedup();
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_spikes_and_ends() {
        let mut points: Vec<_> = (0..100_000).map(|at| (f64::from(at) / 1000.0, 5.0)).collect();
        points[12_345].1 = 9.0;
        points[12_346].1 = 1.0;
        let kept = thinned(&points);
        assert!(kept.len() <= 400);
        assert!([0, 12_345, 12_346, 99_999].iter().all(|&at| kept.contains(&points[at])));
    }
}
