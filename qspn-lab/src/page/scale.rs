//! A plot's axes: their range and their ticks.

/// What an axis measures. Its range follows the data, and includes zero unless it is logarithmic.
#[derive(Clone, Debug, Default)]
pub struct Axis {
    pub(crate) title: String,
    /// May be empty.
    unit: String,
    /// Values of zero and below then lie on the axis's lower end.
    log: bool,
    /// A value that the range includes, whatever the data.
    reaches: Option<f64>,
}

impl Axis {
    /// An evenly divided axis. `unit` may be empty.
    pub fn linear(title: &str, unit: &str) -> Self {
        Self { title: title.to_owned(), unit: unit.to_owned(), log: false, reaches: None }
    }

    /// From 0 to 100%.
    pub(crate) fn percent(title: &str) -> Self {
        Self { reaches: Some(100.0), ..Self::linear(title, "%") }
    }

    /// An axis in powers of ten.
    pub fn log(title: &str, unit: &str) -> Self {
        Self { log: true, ..Self::linear(title, unit) }
    }

    pub(super) fn caption(&self) -> String {
        match (self.unit.as_str(), self.log) {
            ("", false) => self.title.clone(),
            ("", true) => format!("{} (log scale)", self.title),
            (unit, false) => format!("{} ({unit})", self.title),
            (unit, true) => format!("{} ({unit}, log scale)", self.title),
        }
    }
}

/// An axis fitted to values. It counts in steps between ticks, which on a logarithmic axis are powers of ten.
pub(super) struct Scale {
    log: bool,
    step: f64,
    first: i32,
    last: i32,
}

impl Scale {
    pub fn fit(axis: &Axis, values: impl Iterator<Item = f64>) -> Self {
        const MOST_STEPS: f64 = 7.0;
        let values = values.chain(axis.reaches);
        let values = values.map(|value| if axis.log { value.log10() } else { value }).filter(|value| value.is_finite());
        let range = values.map(|value| (value, value)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let (low, high) = range.unwrap_or((0.0, 1.0));
        let (low, high) = if axis.log { (low, high) } else { (low.min(0.0), high.max(0.0)) };
        let least = high / MOST_STEPS - low / MOST_STEPS;
        let step = if axis.log || least < 1e-300 {
            least.ceil().max(1.0)
        } else {
            let power = 10f64.powf(least.log10().floor());
            [1.0, 2.0, 5.0].into_iter().map(|digit| digit * power).find(|&step| step >= least).unwrap_or(10.0 * power)
        };
        // The slack keeps a rounding error from adding an empty step.
        let first = (low / step + 1e-9).floor() as i32;
        Self { log: axis.log, step, first, last: ((high / step - 1e-9).ceil() as i32).max(first + 1) }
    }

    /// How far along the axis `value` lies, from 0 to 1.
    pub fn share(&self, value: f64) -> f64 {
        let value = if self.log { value.max(0.0).log10() } else { value };
        ((value / self.step - f64::from(self.first)) / f64::from(self.last - self.first)).clamp(0.0, 1.0)
    }

    /// Each tick's share of the axis and its label.
    pub fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        (self.first..=self.last).map(|tick| {
            let value = f64::from(tick) * self.step;
            let share = f64::from(tick - self.first) / f64::from(self.last - self.first);
            (share, label(if self.log { 10f64.powf(value) } else { value }))
        })
    }
}

fn label(value: f64) -> String {
    let size = value.abs();
    if size != 0.0 && !(1e-4..1e15).contains(&size) {
        return format!("{value:.1e}");
    }
    let prefixes = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (scale, prefix) = prefixes.into_iter().find(|&(scale, _)| size >= scale).unwrap_or((1.0, ""));
    format!("{}{prefix}", format!("{:.5}", value / scale).trim_end_matches('0').trim_end_matches('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: Axis, values: &[f64]) -> String {
        Scale::fit(&axis, values.iter().copied()).ticks().map(|(_, label)| label).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn ticks_are_round_and_cover_the_values() {
        assert_eq!(labels(Axis::default(), &[3.0, 100.0]), "0 20 40 60 80 100");
        assert_eq!(labels(Axis::default(), &[0.3, f64::NAN]), "0 0.05 0.1 0.15 0.2 0.25 0.3");
        assert_eq!(labels(Axis::default(), &[0.0]), "0 1");
        assert_eq!(labels(Axis::percent(""), &[0.0]), "0 20 40 60 80 100");
        assert_eq!(labels(Axis::log("", ""), &[0.0, 30.0, 2e5]), "10 100 1k 10k 100k 1M");
    }
}
