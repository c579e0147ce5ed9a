mod lab;
mod settings;
#[derive(clap::Parser)]
enum C {
    Sim(lab::sim::Flags),
    Campaign(lab::sim::CampaignFlags),
}
fn main() -> anyhow::Result<()> {
    match <C as clap::Parser>::parse() {
        C::Sim(f) => lab::sim::simulate(f),
        C::Campaign(f) => lab::sim::campaign(f),
    }
}
