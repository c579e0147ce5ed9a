//! Puts the page together. It is one file, so that it can be saved, and so that a router serves it in one request.

use std::time::SystemTime;

use anyhow::Result;
use qspn_report::{MAP_SCRIPT, MAP_STYLE, view::MeshView};

const STYLE: &str = include_str!("assets/page.css");
const SCRIPT: &str = concat!(
    include_str!("assets/elements.js"),
    include_str!("assets/source.js"),
    include_str!("assets/router.js"),
    include_str!("assets/neighbours.js"),
    include_str!("assets/layout.js"),
    include_str!("assets/map.js"),
    include_str!("assets/mesh.js"),
    include_str!("assets/main.js"),
);

/// `data` is JSON. Only this file's own script and style run, and the script can turn no text into markup.
pub(super) fn html(data: &str) -> Result<(String, String)> {
    let random = || getrandom::u64().map_err(anyhow::Error::msg);
    let nonce = format!("{:016x}{:016x}", random()?, random()?);
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; connect-src 'self'; \
         img-src data:; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    );
    let html = format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8>\
         <meta http-equiv=Content-Security-Policy content=\"{policy}\">\
         <meta name=viewport content=\"width=device-width,initial-scale=1\"><meta name=referrer content=no-referrer>\
         <link rel=icon href=data:,><title>ntkd</title>\n<style nonce={nonce}>\n{MAP_STYLE}{STYLE}</style>\n\
         <header><h1></h1><nav></nav></header><p id=notice role=status></p>\
         <main><noscript>This page needs JavaScript. On the router, <code>ntkd status</code> and <code>ntkd mesh</code> \
         show the same.</noscript></main>\n<script type=application/json id=saved>{}</script>\n\
         <script nonce={nonce}>\n\"use strict\";\n{MAP_SCRIPT}{SCRIPT}</script></html>\n",
        // In JSON this sign occurs only in strings, where it could end the element.
        data.replace('<', "\\u003c")
    );
    Ok((html, policy))
}

/// The page with the mesh in it, which asks no router.
pub fn file(mesh: &MeshView) -> Result<String> {
    let time = humantime::format_rfc3339_seconds(SystemTime::now());
    Ok(html(&format!("{{\"time\":\"{time}\",\"mesh\":{}}}", serde_json::to_string(mesh)?))?.0)
}
