use anyhow::Result;
#[derive(clap::Args)]
pub struct NetworkFlags {
    #[arg(long, default_value = "256,256,256")]
    levels: qspn_hier::Levels,
    #[arg(long)]
    internal_addresses: bool,
}
impl NetworkFlags {
    pub fn settings(&self) -> Result<qspn_identity::Settings> {
        use qspn_hier::Plan;
        Ok(qspn_identity::Settings::new(Plan::new(
            self.levels,
            Some(Plan::DEFAULT_IPV4),
            Some(Plan::DEFAULT_IPV6),
            self.internal_addresses,
        )?))
    }
}
