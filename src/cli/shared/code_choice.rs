//! The `--code` and `--parity` flags.

use anyhow::{Result, ensure};

use crate::code::{Code, CodeName};

#[derive(clap::Args)]
pub struct CodeChoice {
    /// xor, evenodd, rdp, dh1, dh2, hdp, xcode, cyclic, cyclic:VECTOR, star, grid:RxC or cauchy:T
    #[arg(long, value_name = "NAME")]
    code: Option<String>,
    /// Lost disks to survive: 1 means xor, 2 evenodd, 3 star, and 4, 5 or 6 cauchy:N
    #[arg(long, value_name = "N")]
    parity: Option<usize>,
}

impl CodeChoice {
    /// The code asked for, if any, for a pool of this many disks.
    pub fn resolve(&self, disks: usize) -> Result<Option<CodeName>> {
        let Some(name) = &self.code else {
            return Ok(self.parity.map(CodeName::default_for).transpose()?);
        };
        let name: CodeName = name.parse()?;
        if let Some(parity) = self.parity {
            let tolerance = Code::get(&name, disks)?.tolerance();
            ensure!(
                parity == tolerance,
                "{name} has a parity of {tolerance}, not {parity}; leave out --parity or --code"
            );
        }
        Ok(Some(name))
    }
}
