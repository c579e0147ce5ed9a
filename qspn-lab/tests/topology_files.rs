//! Topologies as generators make them and as people save them.

use std::time::Duration;

use qspn_lab::topology::{ReadOptions, Topology};

fn parse(text: &str) -> Topology {
    Topology::parse("net", text.as_bytes()).unwrap_or_else(|error| panic!("{text:?}: {error}"))
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    Topology::parse("net", bytes.as_ref()).unwrap_err().to_string()
}

fn pairs(topology: &Topology) -> Vec<(usize, usize)> {
    topology.links.iter().map(|link| (link.a, link.b)).collect()
}

#[test]
fn generators_number_their_nodes_in_order() {
    let links = |spec| pairs(&Topology::load(spec, 1).unwrap());
    assert_eq!(links("grid:3x2"), [(0, 1), (0, 3), (1, 2), (1, 4), (2, 5), (3, 4), (4, 5)]);
    assert_eq!(links("line:3"), [(0, 1), (1, 2)]);
    assert_eq!(links("ring:4"), [(0, 1), (0, 3), (1, 2), (2, 3)]);
    assert_eq!(links("ring:2"), [(0, 1)]);
    assert_eq!(links("ring:1"), []);
    assert_eq!(links("star:4"), [(0, 1), (0, 2), (0, 3)]);
    assert_eq!(links("complete:3"), [(0, 1), (0, 2), (1, 2)]);
}

#[test]
fn geo_follows_its_seed_and_has_about_seven_neighbours_a_node() {
    let geo = Topology::load("geo:2000", 5).unwrap();
    assert_eq!(geo, Topology::load("geo:2000:5", 9).unwrap());
    assert_ne!(geo, Topology::load("geo:2000", 6).unwrap());
    assert!((6.3..7.5).contains(&(2.0 * geo.links.len() as f64 / geo.names.len() as f64)));
    assert!(geo.neighbours().iter().all(|near| !near.is_empty()));
}

#[test]
fn what_is_too_large_is_refused() {
    for spec in ["complete:100000", "grid:99999x99999", "line:0", "geo:99999999999999999999999", "/dev/zero"] {
        let message = Topology::load(spec, 1).unwrap_err().to_string();
        assert!(message.starts_with(spec) && message.contains("limit"), "{message}");
    }
    let many: String = (0..60_000).map(|link| format!("a{link} b{link}\n")).collect();
    assert_eq!(refusal(many), "net:50001: the network has more than the limit of 100000 nodes");
    assert!(refusal(format!("<graphml>{}", "<a>".repeat(100_000))).contains("limit"));
    assert!(refusal(format!("{{\"links\": {}", "[".repeat(1_000_000))).starts_with("net:1: "));
    assert!(refusal(format!("graph {}", "{".repeat(1_000_000))).contains("limit"));
    assert!(refusal(format!("graph [ {}", "a [ ".repeat(1_000_000))).contains("limit"));
}

#[test]
fn other_programs_files_give_the_network_that_they_mean() {
    for text in [
        "graph G { a -- b; b -- c; }",
        "/* ours */ strict digraph \"a mesh\"\n{ node [shape=box] rankdir=LR\n a:n -> b -> \"\" + \"c\" [label=<<b>1</b>>] }",
        "graph { a -- subgraph x { b } b -- {a c} // end\n}",
        "digraph topology\n{\n\"a\" -> \"b\"[label=\"1.000\"];\n\"b\" -> \"c\"[label=\"2.5\"];\n\
         \"a\" -> \"c\"[label=\"INFINITE\"];\n\"a\" -> \"0.0.0.0/0\"[label=\"HNA\"];\n\"0.0.0.0/0\"[shape=diamond];\n}\n",
        "Creator \"yFiles\" graph [ node [ id 7 label \"a\" x -1.5e+3 ] node [ id 8 label \"&#98;\" graphics [ w 1 ] ]\n\
         node [ id 9 label \"c\" ] edge [ source 7 target 8 ] edge [ source 9 target 8 ] ]",
        "HTTP/1.0 200 OK\n\nTable: Topology\nDest. IP\tLast hop IP\tLQ\tNLQ\tCost\nb\ta\t1.000\t1.000\t1.000\n\
         c\tb\t0.5\t1.000\t2.000\nc\ta\t0.000\t0.000\tINFINITE\n\nTable: HNA\nDestination\tGateway\n0.0.0.0/0\ta\n",
        "Table:\u{a0}Topology\nDest.\u{a0}IP Last\u{a0}hop\u{a0}IP\nb a\nc b",
        r#"{"nodes": ["a", "b", "c"], "links": [["0", "1"], ["1", "2"]]}"#,
        "router,neighbour\na,b\nb,c",
        "Von;Nach\na;b\nb;c",
        r#"{"nodes":[{"id":"a"},{"id":"b"},{"id":"c"}],"links":[{"source":0,"target":1},{"source":2,"target":1}]}"#,
        r#"{"type": "NetworkCollection", "collection": [{"type": "NetworkGraph", "links": [["a", "b"]]},
            {"type": "DeviceMonitoring"}, {"type": "NetworkGraph", "links": [["b", "c"]]}]}"#,
    ] {
        let topology = parse(text);
        assert_eq!(topology.names, ["a", "b", "c"], "{text:?}");
        assert_eq!(pairs(&topology), [(0, 1), (1, 2)], "{text:?}");
    }
    assert_eq!(parse("graph a\na b").names, ["graph", "a", "b"]);
    assert_eq!(parse(r#"graph [ node [ id 0 label "x" ] node [ id 1 label "x" ] ]"#).names, ["0", "1"]);
}

#[test]
fn published_qualities_are_loss_only_on_request_and_a_round_trip_is_two_delays() {
    for text in [
        r#"{"links": [{"source": "a", "target": "b", "source_tq": 0.25, "target_tq": 1, "rtt_ms": 30}]}"#,
        "source,target,source_tq,target_tq,rtt_ms\na,b,0.25,1,30",
        "graph { a -- b [source_tq=0.5, rtt_ms=30] }",
        "Table: Topology\nDest. IP\tLast hop IP\tLQ\tNLQ\trtt_ms\na\tb\t1.000\t0.250\t30",
    ] {
        let asked = Topology::parse_with("net", text.as_bytes(), ReadOptions { link_quality: true }).unwrap();
        assert_eq!((asked.links[0].loss, asked.links[0].delay), (Some(0.5), Some(Duration::from_millis(15))), "{text}");
        assert_eq!(parse(text).links[0].loss, None);
        assert!(parse(text).notes[0].contains("--link-quality") && asked.notes.is_empty(), "{text}");
    }
}

#[test]
fn of_published_qualities_the_best_link_counts_and_their_absence_is_noted() {
    let asked = |text: &str| Topology::parse_with("net", text.as_bytes(), ReadOptions { link_quality: true }).unwrap();
    assert_eq!(asked("source,target,source_tq\na,b,0.1\nb,a,1\na,b,0.5").links[0].loss, Some(0.0));
    assert!(asked("a b").notes[0].starts_with("--link-quality does nothing"));
}

#[test]
fn a_note_names_each_key_that_is_not_read() {
    for text in [
        "source,cost,target,delay_ms,rtt\na,1,b,1,1",
        "a b cost=1 delay=1ms rtt=1",
        r#"{"links": [{"source": "a", "target": "b", "cost": 1, "properties": {"rtt": 1, "delay": "1ms"}}]}"#,
        "graph { edge [cost=1] a -- b [rtt=1] }",
        "graph [ edge [ source 1 target 2 cost 1 rtt 1 ] ]",
        "<graphml><key id='cost'/><key id='k' for='edge' attr.name='rtt'/><graph><node id='a'/></graph></graphml>",
    ] {
        assert_eq!(parse(text).notes, [r#"ignored keys or columns of links: "cost", "rtt""#], "{text}");
    }
    assert_eq!(
        parse(r#"{"label": "x", "nodes": [{"id": "a", "lat": 1}], "links": []}"#).notes,
        [r#"ignored keys or columns of nodes: "lat""#, r#"ignored keys or columns of the file: "label""#]
    );
}

#[test]
fn edge_lists_read_the_same_however_they_were_saved() {
    for text in [
        "1 2\n2 3",
        "\u{feff}1,2\r\n\r\n2,3\r\n",
        "1;2;\r2;3;\r;;\r",
        "sep=;\n1;2\n2;3\n",
        "# a, comment; \"here\n1\t2 # first\n2 3\n",
        "\"1\", \"2\"\n2 , 3\n",
        "1 -- 2\n2 -> 3\n",
        "1 2 {}\n2 3 {'weight': 3, 'colour': 'red'}\n",
        "Our mesh\n1 2\n2 3\n",
        "Links from Rome to Milan\n1 2\n2 3\n",
        "Our mesh,,\n\nid,Target,Source\n7,2,1\n8,3,2\n",
        "von;nach\n1;2\n2;3\n",
        "from,to\n1,2\nfrom,to\n2,3\n",
        "| from | to |\n| --- | :-- |\n| 1 | 2 |\n| 2 | 3 |\n",
        "1 2\n#\n2 3\n",
    ] {
        let topology = parse(text);
        assert_eq!(topology.names, ["1", "2", "3"], "{text:?}");
        assert_eq!(pairs(&topology), [(0, 1), (1, 2)], "{text:?}");
    }
}

#[test]
fn links_are_not_mistaken_for_headers() {
    assert_eq!(parse("a,b\nc,d\n").names, ["a", "b", "c", "d"]);
    assert_eq!(parse("node1,node2\nnode3,node4\n").links.len(), 2);
    assert_eq!(parse("node1,node2\nroof,mast\n").names, ["roof", "mast"]);
    assert_eq!(parse("0 1 5\n1 2 5\n2 0 5\n").links.len(), 3);
    assert_eq!(parse("fd00:: fd01::\nfd01:: fd02::\n").links.len(), 2);
    assert_eq!(parse("a b {'loss': 0.5}\nb c {'loss': 0.5}\n").links.len(), 2);
    assert_eq!(parse("gw 1\n1 2\n").names, ["gw", "1", "2"]);
    assert_eq!(parse("Old Town,Router #1\n").names, ["Old Town", "Router #1"]);
}

#[test]
fn encodings_are_taken_from_the_file() {
    for mark in ["", "\u{feff}"] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<u8> = format!("{mark}Köln\tBonn\r\n").encode_utf16().flat_map(order).collect();
            assert_eq!(Topology::parse("net", &bytes).unwrap().names, ["Köln", "Bonn"]);
        }
    }
    assert_eq!(parse("Köln a\nKo\u{308}ln b").names, ["Köln", "a", "b"]);
    let latin = b"<?xml version='1.0' encoding='ISO-8859-1'?><graphml><graph><node id='K\xf6ln'/></graph></graphml>";
    assert_eq!(Topology::parse("net", latin).unwrap().names, ["Köln"]);
    assert_eq!(refusal(b"a b\nK\xf6ln b\n"), "net:2: this is not UTF-8 text: save the file as UTF-8");
}

#[test]
fn every_format_gives_delay_loss_and_bandwidth() {
    let delay = Some(Duration::from_micros(2500));
    for text in [
        "a b 2.5ms 5% 10mbit",
        "a b {'delay': '2.5ms', 'place': (1, 2), 'loss': 0.05, 'bw': '10mbit'}",
        "a b 2,5ms loss=0.05 rate=10Mbps",
        "source;target;Latency (ms);Loss %;bandwidth_mbit\na;b;2,5;5;10",
        "graph { edge [loss=\"5%\"] a -- b [delay=\"2.5ms\"; bw=\"10mbit\"] }",
        "graph [ edge [ source 0 target 1 delay_ms 2.5 loss 0.05 LinkSpeedRaw 1e+7 ] ]",
        "x,y,delay,loss,rate\na,b,2.5 ms,0.05,10 Mbit/s",
        r#"{"links": [{"source": "a", "target": "b", "delay_ms": 2.5, "properties": {"loss": "5%", "bw": "10mbit"}}]}"#,
        r#"<graphml><key id="d" for="edge" attr.name="delay"/><key id="r" attr.name="LinkSpeedRaw"/>
           <key id="loss" for="edge"><default>5&#37;</default></key><graph><edge source="a" target="b">
           <data key="d"><![CDATA[2.5ms]]></data><data key="r">1e7</data></edge></graph></graphml>"#,
    ] {
        let links = Vec::from_iter(parse(text).links.iter().map(|it| (it.a, it.b, it.delay, it.loss, it.bandwidth)));
        assert_eq!(links, [(0, 1, delay, Some(0.05), Some(10_000_000))], "{text}");
    }
}

#[test]
fn untidy_graphs_are_accepted_and_noted() {
    let topology = parse(
        r#"{"nodes": [{"id": 1}, {"id": "1"}, {"id": "2"}, {"id": "far"}],
            "links": [{"source": "1", "target": 2.0, "delay": "1ms"}, {"source": 2, "target": 1, "delay": "2ms"},
                      {"source": 2, "target": 2}, {"source": 2, "target": "new"}]}"#,
    );
    assert_eq!(topology.names, ["1", "2", "far", "new"]);
    assert_eq!(topology.neighbours(), [vec![1], vec![0, 3], vec![], vec![1]]);
    assert_eq!(topology.links[0].delay, Some(Duration::from_millis(1)));
    assert_eq!(
        topology.notes,
        [
            r#"repeated nodes merged: 1 ("1")"#,
            r#"unlisted nodes added, since links name them: 1 ("new")"#,
            r#"repeated links merged: 1 ("2" to "1")"#,
            r#"repeats with another delay, loss or bandwidth, where the first holds: 1 ("2" to "1")"#,
            r#"self-loops dropped: 1 ("2")"#,
            r#"the network is in 2 parts, the largest with 3 of 4 nodes; other parts: 1 ("far" alone)"#,
        ]
    );
}

#[test]
fn broken_files_get_file_line_and_cause() {
    for (text, start) in [
        ("", "net: the file holds no nodes"),
        ("a,b\r\n\r\n# note\r\nc\r\nb,d", "net:4: a link needs two nodes"),
        ("a,b\nb,c,\"oops\nc,d\n", "net:2: a quote opens here"),
        ("from,to,delay\n\na,b,20\n", "net:3: in \"delay\", \"20\" has no unit"),
        ("from,to,delay_ms\na,b,2,5\n", "net:2: the row has 4 fields and the header 3"),
        ("from;to;delay_ms\na;b;2,5\nb;c;1.200\n", "net:3: \"1.200\" has a point in a column of decimal commas"),
        ("target,delay\na,1ms\nb,2ms\n", "net:1: the header names one end"),
        ("from,to,delay,latency\na,b,1ms,2ms\n", "net:1: \"delay\" and \"latency\" name the same thing"),
        ("graph G {\na -- b", "net:2: expected a node, and found the end of the file"),
        ("graph G {\na -- \"b\n}", "net:2: a quote opens here"),
        ("graph { roof-2 -- mast }", "net:1: a name has a hyphen"),
        ("graph { a -- b }\ngraph { b -- c }", "net:2: the graph has ended"),
        ("graph my mesh { a -- b }", "net:1: this looks like Pajek, or broken DOT"),
        ("graph [ node [ id 1 ]\nedge [ source 1 target 2 ] ]", "net:2: no node has the id \"2\""),
        ("*Vertices 2\n1 a\n2 b", "net:1: this looks like Pajek"),
        ("BABEL 1.0\nok\nadd neighbour 55d0 address fe80::1 if eth0 reach ffff", "net:3: this is babeld's dump"),
        (
            "Table: Links\nLocal IP\tRemote IP\n10.0.0.1\t10.0.0.2",
            "net:1: these tables of olsrd's are about one router",
        ),
        ("1 A\n2 B\n3 C\n#\n1 2\n2 3", "net:1: this looks like the Trivial Graph Format"),
        ("0 1 0\n1 0 1\n0 1 0", "net:1: this looks like a matrix"),
        (",a,b,c\na,0,1,\nb,1,0,1\nc,,1,0", "net:1: this looks like a matrix"),
        ("%%MatrixMarket matrix coordinate pattern general\n3 3 2\n1 2\n2 3", "net:2: this looks like a matrix"),
        ("links:\n  - [a, b]\n  - [b, c]", "net:1: this looks like YAML"),
        ("a: b c\nb: c d", "net:1: this looks like a list of each node's neighbours"),
        ("a: b, c\nb: c, d", "net:1: this looks like a list of each node's neighbours"),
        ("Site,Peer\na,b\nc,d", "net:1: this could be a header"),
        ("id,origine,arrivo\n1,a,b\n2,b,c\n3,c,a", "net:1: this could be a header"),
        ("node,node\na,b\nb,c", "net:1: this could be a header"),
        ("mistä;minne\na;b\nb;c", "net:1: this could be a header"),
        (r#"{"nodes": [1, 2, 3], "links": [[0, 1], [1, 2]]}"#, "net:1: the links' numbers could be ids or places"),
        (r#"{"nodes": ["a", "b"], "links": [[0, 2]]}"#, "net:1: no node has the id 2"),
        (r#"{"collection": [{"type": "NetworkRoutes"}]}"#, "net:1: the collection holds no NetworkGraph"),
        ("{\"nodes\": []}", "net:1: there is no list of \"links\""),
        ("{\"links\": [\n{\"source\": 1}]}", "net:2: a link has no \"target\""),
        ("{\"links\": [\n\n{\"source\": null, \"target\": 1}]}", "net:3: \"null\" is no node id"),
        ("{\"links\": [\n[1, 2],\n]}", "net:3: not a graph in JSON"),
        ("<graphml><graph>\n<edge source='a'/>", "net:2: <edge> has no target"),
        ("<graphml><graph>\n<node id='a'/>", "net:2: the file ends before"),
        ("<graphml>\n<graph></node>", "net:2: broken XML"),
        ("<html></html>", "net:1: the document is \"html\""),
    ] {
        assert!(refusal(text).starts_with(start), "{text:?}: {}", refusal(text));
    }
}
