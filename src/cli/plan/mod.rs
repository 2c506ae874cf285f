//! `twillfs plan`: compares the codes that fit a number of disks, or draws one's stripe.

mod choice;
mod layout;

use anyhow::Result;
use serde_json::json;

use super::EXIT_OK;
use super::shared::duration;
use super::shared::output::print;
use crate::code::{Code, CodeName, Rates};
use choice::{Choice, comparison, recommend};

/// Compare the codes that fit a number of disks
#[derive(clap::Args)]
pub struct Args {
    /// Number of disks in the pool
    #[arg(long, value_name = "N")]
    disks: usize,
    /// Show this code alone
    #[arg(long, value_name = "NAME")]
    code: Option<String>,
    /// Mean time to failure of one disk, in hours or with a unit
    #[arg(long, value_name = "H", default_value_t = 100_000.0, value_parser = parse_hours)]
    mttf_hours: f64,
    /// Mean time to replace and rebuild one disk, in hours or with a unit
    #[arg(long, value_name = "H", default_value_t = 24.0, value_parser = parse_hours)]
    repair_hours: f64,
    /// Draw the code's stripe
    #[arg(long, requires = "code", conflicts_with = "json")]
    layout: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The bounds keep every result finite.
fn parse_hours(text: &str) -> Result<f64, &'static str> {
    let hours = duration::parse(text, 3600.0).filter(|hours| (1e-3..=1e12).contains(hours));
    hours.ok_or("give a number of hours from 0.001 to 1e12, or a time such as 2d or 10y")
}

pub fn run(args: Args) -> Result<u8> {
    print(report(&args)?)?;
    Ok(EXIT_OK)
}

fn report(args: &Args) -> Result<String> {
    let names = match &args.code {
        Some(name) => vec![name.parse()?],
        None => CodeName::fitting(args.disks)?,
    };
    let codes = names.iter().map(|name| Code::get(name, args.disks));
    let codes = codes.collect::<Result<Vec<_>, _>>()?;
    if args.layout {
        return Ok(layout::draw(&codes[0]));
    }
    let rates = Rates { mttf_hours: args.mttf_hours, repair_hours: args.repair_hours };
    let choices: Vec<Choice> = codes.into_iter().map(|code| Choice::new(code, rates)).collect();
    let advice = recommend(&choices).filter(|_| args.code.is_none());
    if args.json {
        let report = json!({
            "codes": choices.iter().map(Choice::to_json).collect::<Vec<_>>(),
            "recommended": advice.map(|(code, _)| code.name().to_string()),
        });
        return Ok(format!("{report:#}\n"));
    }
    let mut text = comparison(&choices, rates);
    if let Some((code, reason)) = advice {
        text += &format!("\nChoose --code {}: {reason}.\n", code.name());
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Command {
        #[command(flatten)]
        args: Args,
    }

    fn plan(arguments: &str) -> Result<String> {
        report(&Command::try_parse_from(["plan"].into_iter().chain(arguments.split(' ')))?.args)
    }

    fn plan_json(arguments: &str) -> serde_json::Value {
        serde_json::from_str(&plan(&format!("--json {arguments}")).unwrap()).unwrap()
    }

    #[test]
    fn the_manual_shows_real_output() {
        let manual = include_str!("../../../docs/codes.md");
        let examples: Vec<&str> = manual.split("$ twillfs plan ").skip(1).collect();
        assert_eq!(examples.len(), 2);
        for example in examples {
            let (arguments, rest) = example.split_once('\n').unwrap();
            assert_eq!(plan(arguments).unwrap(), rest.split_once("```").unwrap().0);
        }
    }

    #[test]
    fn json_reproduces_a_published_ratio() {
        let hours = |code: &str| {
            let report = plan_json(&format!("{code} --mttf-hours 100000 --repair-hours 48"));
            report["codes"][0]["mttdl_hours"].as_f64().unwrap()
        };
        let eight_arrays = hours("--disks 10 --code evenodd") / 8.0;
        let ratio = hours("--disks 81 --code grid:8x8") / eight_arrays;
        assert!((ratio / 1056.169 - 1.0).abs() < 0.001, "{ratio}");
    }

    #[test]
    fn the_advice_follows_the_risk() {
        let advice = |arguments| plan_json(arguments)["recommended"].clone();
        assert_eq!(advice("--disks 2"), "xor");
        assert_eq!(advice("--disks 12"), "cyclic");
        assert_eq!(advice("--disks 12 --repair-hours 168"), "star");
        assert_eq!(advice("--disks 12 --repair-hours 1week"), "star");
        assert_eq!(advice("--disks 16 --mttf-hours 500"), "cauchy:6");
        assert_eq!(advice("--disks 24 --mttf-hours 10000"), "cauchy:4");
    }

    #[test]
    fn bad_arguments_are_refused() {
        for (arguments, complaint) in [
            ("--disks 1", "at least 2"),
            ("--disks 1000000000", "the limit is 128"),
            ("--disks 6 --code dh1", "does not fit"),
            ("--disks 6 --layout", "--code"),
            ("--disks 6 --mttf-hours 0", "number of hours"),
            ("--disks 6 --repair-hours NaN", "number of hours"),
        ] {
            let message = plan(arguments).unwrap_err().to_string();
            assert!(message.contains(complaint), "{arguments}: {message}");
        }
    }
}
