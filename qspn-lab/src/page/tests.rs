//! The HTML page, as its callers build it.

use super::{Axis, Drawing, DrawnNode, HtmlPage, Marker, Plot, Series};
use crate::topology::Topology;

fn drawn(topology: &Topology, nodes: Vec<DrawnNode>, cut: Vec<(usize, usize)>) -> String {
    HtmlPage::new("").drawing("", &Drawing { topology, nodes, cut, apart: Vec::new(), weak: Vec::new() }).html()
}

fn page_saying(text: &str) -> String {
    let mut topology = Topology::from_links(2, [(0, 1)]);
    topology.names = vec![text.to_owned(); 2];
    let node = DrawnNode { detail: text.to_owned(), dead: false, gnodes: vec![text.to_owned()] };
    let plot = Plot {
        x: Axis::linear(text, text),
        y: Axis::log(text, text),
        series: vec![Series { name: text.to_owned(), points: vec![(0.0, 1.0), (9.0, 2.0)] }],
        markers: vec![Marker { x: 1.0, label: text.to_owned() }],
    };
    HtmlPage::new(text)
        .verdict(super::Grade::Sound, vec![text.into()])
        .terms(&[(text, text)])
        .problems([text; 12])
        .notes(text, [text])
        .facts(text, [(text, text)])
        .table(text, &[text], &[vec![text.to_owned()]])
        .plot(text, &plot)
        .drawing(
            text,
            &Drawing {
                topology: &topology,
                nodes: vec![node; 2],
                cut: Vec::new(),
                apart: Vec::new(),
                weak: vec![(0, 1)],
            },
        )
        .html()
}

#[test]
fn text_never_becomes_markup() {
    let markup = |html: &str| html.matches(['<', '>', '"', '\'']).collect::<String>();
    let html = page_saying("</script><img src=x onerror=\"alert('x')\">");
    assert_eq!(markup(&html), markup(&page_saying("plain")));
    assert!(html.contains("&#60;/script&#62;&#60;img src=x"));
}

#[test]
fn the_page_is_repeatable_and_fetches_nothing() {
    let html = page_saying("plain");
    assert_eq!(html, page_saying("plain"));
    assert!(["src=", "href=", "url(", "@import", "://"].iter().all(|reference| !html.contains(reference)));
}

#[test]
fn the_most_telling_level_colours_first() {
    let grid = Topology::load("grid:20x20", 1).unwrap();
    let node = |at: usize| DrawnNode {
        gnodes: [0, at / 50, at / 2].map(|label| label.to_string()).into(),
        ..DrawnNode::default()
    };
    assert!(drawn(&grid, (0..400).map(node).collect(), Vec::new()).contains("checked>level 2 <small>8 g-nodes"));
}

#[test]
fn dead_nodes_and_cut_links_are_marked() {
    let line = Topology::load("line:3", 1).unwrap();
    let html = drawn(&line, vec![DrawnNode { dead: true, ..DrawnNode::default() }], vec![(2, 1)]);
    assert_eq!(html.matches("<circle").count(), 3);
    assert_eq!(html.matches("class=\"dead\"").count(), 1);
    assert!(html.contains("<title>0 (dead)") && html.contains("class=cut d=\"M"));
}

#[test]
fn odd_input_gives_finite_coordinates() {
    let finite = |html: String| !html.contains("NaN") && !html.contains("inf");
    for nodes in 0..5 {
        assert!(finite(drawn(&Topology::from_links(nodes, []), Vec::new(), Vec::new())));
        assert!(finite(drawn(&Topology::from_links(nodes, (1..nodes).map(|to| (0, to))), Vec::new(), Vec::new())));
    }
    for points in [vec![], vec![(0.0, 0.0)], vec![(1.0, f64::NAN), (2.0, -1e300), (f64::INFINITY, 1e-320)]] {
        for y in [Axis::linear("", ""), Axis::log("", "")] {
            let plot =
                Plot { y, series: vec![Series { name: String::new(), points: points.clone() }], ..Plot::default() };
            assert!(finite(HtmlPage::new("").plot("", &plot).html()), "{points:?}");
        }
    }
}
