//! A network as SVG, coloured by g-node.
//!
//! Each mark carries its colour at every level as `--c0`, `--c1` and so on, and the style sheet picks one by
//! the radio button that is checked. So only zooming needs a script.

use std::collections::{BTreeMap, HashSet};

use qspn_hier::MAX_LEVELS;

use super::{
    colouring::Colouring,
    html::{Escaped, put, shortened},
    layout::{NetworkLayout, WIDTH},
};
use crate::{text::counted, topology::Topology};

const LEGEND_ENTRIES: usize = 16;

/// A node with more links is a hub. Its links to small nodes are faint, or they would paint over everything.
const HUB_LINKS: usize = 40;

/// Names show once the view holds about this many nodes.
const NAMES_IN_VIEW: f64 = 70.0;

#[derive(Clone, Debug)]
pub(crate) struct Drawing<'a> {
    pub topology: &'a Topology,
    /// In the order of the topology's names. Those missing from the end are alive and in no g-node.
    pub nodes: Vec<DrawnNode>,
    /// The ends of each cut link, in either order.
    pub cut: Vec<(usize, usize)>,
    /// The nodes that are cut off, or that only unreliable links lead to.
    pub apart: Vec<usize>,
    /// The weak points to number, worst first: the ends of a link, or a node twice.
    pub weak: Vec<(usize, usize)>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct DrawnNode {
    /// Shown with the node's name under the pointer: its address, say. May have several lines.
    pub detail: String,
    pub dead: bool,
    /// The labels of its g-nodes from the top level down to level 1, which the legend joins with dots.
    /// Empty for a node that has no address.
    pub gnodes: Vec<String>,
}

impl Drawing<'_> {
    pub(super) fn write(&self, out: &mut String) {
        let count = self.topology.names.len();
        let live = |node: usize| self.nodes.get(node).filter(|node| !node.dead);
        let paths: Vec<&[String]> = (0..count).map(|node| live(node).map_or(&[][..], |node| &node.gnodes)).collect();
        let depth = paths.iter().map(|path| path.len()).max().unwrap_or(0).min(MAX_LEVELS);
        let levels: Vec<_> = (1..=depth).map(|length| Colouring::new(&paths, length, &self.topology.links)).collect();
        let layout = NetworkLayout::of(self.topology);
        let degrees: Vec<usize> = self.topology.neighbours().iter().map(Vec::len).collect();

        // A form keeps these radio buttons apart from those of another drawing.
        out.push_str("<form class=map>");
        write_rules(out, &levels);
        write_controls(out, &levels);
        let names_at = (count as f64 / NAMES_IN_VIEW).sqrt();
        put!(
            out,
            "<div class=view><svg viewBox=\"0 0 {WIDTH} {}\" data-names={names_at:.2} class=\"{}\">",
            layout.height,
            if names_at <= 1.0 { "named" } else { "" }
        );
        self.write_links(out, &layout, &levels, &degrees);
        self.write_nodes(out, &layout, &levels, &degrees);
        self.write_crosses(out, &layout);
        self.write_weak_points(out, &layout);
        out.push_str("</svg><output></output></div>");
        write_legends(out, &levels);
        self.write_key(out, &paths);
        out.push_str("</form>");
    }

    fn is_dead(&self, node: usize) -> bool {
        self.nodes.get(node).is_some_and(|node| node.dead)
    }

    /// Links that look alike share one path, since a browser slows with every element.
    fn write_links(&self, out: &mut String, layout: &NetworkLayout, levels: &[Colouring], degrees: &[usize]) {
        let cut: HashSet<_> = self.cut.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).collect();
        let mut paths: BTreeMap<(Vec<usize>, &str), String> = BTreeMap::new();
        let mut cut_path = String::new();
        for link in &self.topology.links {
            let (a, b) = (link.a, link.b);
            let shared =
                levels.iter().map_while(|level| level.of_node[a].filter(|&gnode| level.of_node[b] == Some(gnode)));
            let spoke = degrees[a].max(degrees[b]) > HUB_LINKS && degrees[a].min(degrees[b]) <= HUB_LINKS / 4;
            let faint = spoke || self.is_dead(a) || self.is_dead(b);
            let path = if cut.contains(&(a, b)) {
                &mut cut_path
            } else {
                paths.entry((shared.collect(), if faint { "link faint" } else { "link" })).or_default()
            };
            let (from, to) = (layout.places[a], layout.places[b]);
            put!(path, "M{:.1} {:.1}L{:.1} {:.1}", from.x, from.y, to.x, to.y);
        }
        put!(out, "<g stroke-width={:.1}>", (layout.radius / 3.5).clamp(0.6, 2.2));
        for ((gnodes, class), path) in paths {
            put!(out, "<path {} d=\"{path}\"/>", paint(class, levels, &gnodes));
        }
        put!(out, "</g><path class=cut d=\"{cut_path}\"/>");
    }

    fn write_nodes(&self, out: &mut String, layout: &NetworkLayout, levels: &[Colouring], degrees: &[usize]) {
        let radius = |node: usize| layout.radius * (degrees[node] as f64 / 8.0).powf(0.25).clamp(1.0, 2.5);
        let mut order: Vec<usize> = (0..degrees.len()).collect();
        // Hubs and the dead are what a reader looks for, so they go on top.
        order.sort_by_key(|&node| (self.is_dead(node), degrees[node]));
        let apart: HashSet<_> = self.apart.iter().collect();
        put!(out, "<g stroke-width={:.2}>", (layout.radius / 6.0).min(1.0).powi(2));
        for node in order {
            let gnodes: Vec<usize> = levels.iter().map_while(|level| level.of_node[node]).collect();
            let (place, dead) = (layout.places[node], self.is_dead(node));
            let class = match (dead, apart.contains(&node)) {
                (true, _) => "dead",
                (_, true) => "apart",
                _ => "",
            };
            let paint = paint(class, levels, &gnodes);
            put!(out, "<circle cx={:.1} cy={:.1} r={:.1} {paint}>", place.x, place.y, radius(node));
            put!(out, "<title>{}{}", Escaped(&self.topology.names[node]), if dead { " (dead)" } else { "" });
            if let Some(node) = self.nodes.get(node).filter(|node| !node.detail.is_empty()) {
                put!(out, "\n{}", Escaped(&node.detail));
            }
            out.push_str("</title></circle>");
        }
        put!(out, "</g><g class=names style=\"--lift:{:.1}px\">", layout.radius);
        for (name, place) in self.topology.names.iter().zip(&layout.places) {
            put!(out, "<text x={:.1} y={:.1}>{}</text>", place.x, place.y, Escaped(&shortened(name, 20)));
        }
        out.push_str("</g>");
    }

    /// A short cut link hides under its nodes, so each also gets a cross on top.
    fn write_crosses(&self, out: &mut String, layout: &NetworkLayout) {
        for (&from, &to) in self.cut.iter().filter_map(|&(a, b)| layout.places.get(a).zip(layout.places.get(b))) {
            let middle = (from + to) * 0.5;
            put!(out, "<path class=cross d=\"M{:.1} {:.1}m-4-4l8 8m0-8l-8 8\"/>", middle.x, middle.y);
        }
    }

    fn write_weak_points(&self, out: &mut String, layout: &NetworkLayout) {
        for (index, &(a, b)) in self.weak.iter().enumerate().rev() {
            let Some((&from, &to)) = layout.places.get(a).zip(layout.places.get(b)) else { continue };
            let middle = (from + to) * 0.5;
            out.push_str("<g class=weak>");
            // A link that is cut keeps its dashes and its cross in sight.
            let is_cut = self.cut.contains(&(a, b)) || self.cut.contains(&(b, a));
            if a != b && !is_cut {
                put!(out, "<path d=\"M{:.1} {:.1}L{:.1} {:.1}\"/>", from.x, from.y, to.x, to.y);
            }
            let (x, y, corner) = (middle.x, middle.y, if a == b { 8 } else { 2 });
            let top = if is_cut { -24 } else { -8 };
            put!(out, "<g style=\"translate:{x:.1}px {y:.1}px\"><rect x=-8 y={top} width=16 height=16 rx={corner} />");
            put!(out, "<text y={}>{}</text></g></g>", top + 12, index + 1);
        }
    }

    fn write_key(&self, out: &mut String, paths: &[&[String]]) {
        let dead = (0..paths.len()).filter(|&node| self.is_dead(node)).count();
        let ungrouped = paths.iter().filter(|path| path.is_empty()).count();
        let outside = if ungrouped == paths.len() { 0 } else { ungrouped - dead };
        let marks = [
            ("dead", "dead", dead),
            ("outside", "in no g-node", outside),
            ("apart", "cut off, or behind unreliable links", self.apart.len()),
            ("cut", "cut links", self.cut.len()),
            ("weakest", "worst weak points, by rank: round for a node, square for a link", self.weak.len()),
        ];
        out.push_str("<ul class=legend>");
        for (class, label, count) in marks.into_iter().filter(|&(_, _, count)| count > 0) {
            put!(out, "<li><i class={class}></i>{label} <small>{count}</small>");
        }
        out.push_str("</ul>");
    }
}

/// The attributes of a mark that lies in `gnodes`, one for each level from the top.
fn paint(class: &str, levels: &[Colouring], gnodes: &[usize]) -> String {
    let (mut class, mut style) = (class.to_owned(), String::new());
    for (at, (level, &gnode)) in levels.iter().zip(gnodes).enumerate() {
        put!(style, "--c{at}:{};", level.gnodes[gnode].colour);
        if gnode < LEGEND_ENTRIES {
            put!(class, " g{at}-{gnode}");
        }
    }
    format!("class=\"{}\" style=\"{style}\"", class.trim_start())
}

/// The rules that depend on the number of levels: which colour shows, and what a legend entry picks out.
fn write_rules(out: &mut String, levels: &[Colouring]) {
    out.push_str("<style>");
    for (at, level) in levels.iter().enumerate() {
        let chosen = format!(".map:has([value=\"{at}\"]:checked)");
        put!(out, "{chosen} :is(circle,.link){{--c:var(--c{at})}}{chosen} .level{at}{{display:flex}}");
        for gnode in 0..level.gnodes.len().min(LEGEND_ENTRIES) {
            put!(out, ".map:has(.k{at}-{gnode}:hover) :is(circle,.link):not(.g{at}-{gnode}){{opacity:.12}}");
        }
    }
    out.push_str("</style>");
}

fn write_controls(out: &mut String, levels: &[Colouring]) {
    let telling =
        (0..levels.len()).min_by(|&a, &b| levels[a].distance_from_ideal().total_cmp(&levels[b].distance_from_ideal()));
    put!(out, "<div class=controls>{}", if levels.is_empty() { "" } else { "Colour by" });
    for (at, level) in levels.iter().enumerate() {
        let checked = if telling == Some(at) { " checked" } else { "" };
        let (number, count) = (levels.len() - at, level.gnodes.len());
        put!(out, "<label><input type=radio name=level value={at}{checked}>level {number} ");
        put!(out, "<small>{}</small></label>", counted(count, "g-node"));
    }
    out.push_str(
        "<span><small>Ctrl and the wheel zoom, dragging pans</small>\
         <button type=button value=2 aria-label=\"Zoom in\">+</button>\
         <button type=button value=.5 aria-label=\"Zoom out\">−</button>\
         <button type=button value=0.001>Fit</button></span></div>",
    );
}

fn write_legends(out: &mut String, levels: &[Colouring]) {
    for (at, level) in levels.iter().enumerate() {
        put!(out, "<ul class=\"legend gnodes level{at}\">");
        for (index, gnode) in level.gnodes.iter().take(LEGEND_ENTRIES).enumerate() {
            put!(out, "<li class=k{at}-{index}><i style=\"background:{}\"></i>", gnode.colour);
            let name = gnode.path.join(".") + &".*".repeat(levels.len() - at);
            put!(out, "{} <small>{}</small>", Escaped(&name), counted(gnode.members, "node"));
        }
        if level.gnodes.len() > LEGEND_ENTRIES {
            put!(out, "<li><small>and {} more, in the same colours</small>", level.gnodes.len() - LEGEND_ENTRIES);
        }
        out.push_str("</ul>");
    }
}
