//! Charts for the docs, as SVG.

use std::fmt::Write;

use itertools::Itertools;

const COLOURS: [&str; 7] = ["#000000", "#e69f00", "#56b4e9", "#009e73", "#0072b2", "#d55e00", "#cc79a7"];
const PANEL: f64 = 340.0;
const PLOT: [f64; 2] = [260.0, 220.0];
const ORIGIN: [f64; 2] = [65.0, 255.0];

/// A title, and each line's name with its values.
pub type Panel<'a> = (&'a str, Vec<(String, Vec<f64>)>);

fn opening(width: f64, height: f64) -> String {
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="white"/>"#
    )
}

fn text(x: f64, y: f64, anchor: &str, text: &str) -> String {
    format!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}">{text}</text>"#)
}

/// Panels side by side, each with a scale of its own from zero, and all with the same lines.
pub fn lines(panels: &[Panel], labels: &[String], unit: &str) -> String {
    let legend = PANEL * panels.len() as f64 + 20.0;
    let mut svg = opening(legend + 170.0, 285.0);
    let mut add = |element: String| _ = write!(svg, "\n{element}");
    for (at, (title, lines)) in panels.iter().enumerate() {
        let (left, most) = (
            ORIGIN[0] + PANEL * at as f64,
            lines.iter().flat_map(|(_, values)| values).fold(1.0, |a, b| f64::max(a, *b)),
        );
        let power = 10f64.powf((most / 5.0).log10().floor());
        let step =
            [1.0, 2.0, 5.0, 10.0].map(|it| it * power).into_iter().find(|step| most / step <= 5.0).unwrap_or(most);
        let steps = (most / step).ceil();
        let x = |at: usize| left + PLOT[0] * at as f64 / (labels.len() - 1) as f64;
        let y = |value: f64| ORIGIN[1] - PLOT[1] * value / (steps * step);
        add(text(left + PLOT[0] / 2.0, 20.0, "middle", title));
        for value in (0..=steps as usize).map(|it| it as f64 * step) {
            add(format!(r##"<path d="M{left} {:.0}h{}" stroke="#ddd"/>"##, y(value), PLOT[0]));
            add(text(left - 6.0, y(value) + 4.0, "end", &format!("{value} {unit}")));
        }
        labels.iter().enumerate().for_each(|(at, label)| add(text(x(at), ORIGIN[1] + 18.0, "middle", label)));
        for (row, ((name, values), colour)) in lines.iter().zip(COLOURS.iter().cycle()).enumerate() {
            let points =
                values.iter().enumerate().map(|(at, value)| format!("{:.0},{:.0}", x(at), y(*value))).join(" ");
            add(format!(r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>"#));
            if at == 0 {
                let y = 45.0 + 20.0 * row as f64;
                add(format!(r#"<path d="M{legend} {y}h18" stroke="{colour}" stroke-width="3"/>"#));
                add(text(legend + 24.0, y + 4.0, "start", name));
            }
        }
    }
    svg + "\n</svg>\n"
}

/// One bar for each name, on a scale from zero.
pub fn bars(title: &str, bars: &[(String, f64)]) -> String {
    let most = bars.iter().map(|(_, value)| *value).fold(f64::MIN_POSITIVE, f64::max);
    let mut svg = opening(660.0, 45.0 + 24.0 * bars.len() as f64) + &text(330.0, 20.0, "middle", title);
    for (at, (name, value)) in bars.iter().enumerate() {
        let (y, width) = (36.0 + 24.0 * at as f64, 360.0 * value / most);
        let colour = if name.starts_with("Shoal") { COLOURS[4] } else { "#999" };
        _ = write!(svg, "\n<rect x=\"240\" y=\"{y}\" width=\"{width:.0}\" height=\"17\" fill=\"{colour}\"/>");
        svg += &(text(232.0, y + 13.0, "end", name) + &text(246.0 + width, y + 13.0, "start", &format!("{value:.2}")));
    }
    svg + "\n</svg>\n"
}
