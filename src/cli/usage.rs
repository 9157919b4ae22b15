//! `bucketgate usage`

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{ConfigFile, Outcome, say, say_table};
use crate::config::Prices;
use crate::model::operation::TABLE;
use crate::model::time::Timestamp;
use crate::record::ledger::{self, Totals};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Json,
}

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    config: ConfigFile,
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    /// Give each hour rows of its own
    #[arg(long)]
    hourly: bool,
    /// Only the hours that end after this date or RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = super::time)]
    since: Option<Timestamp>,
    /// Only the hours that start before it
    #[arg(long, value_name = "TIME", value_parser = super::time)]
    until: Option<Timestamp>,
}

pub fn cost(prices: &Prices, operation: &str, totals: Totals) -> f64 {
    const GIB: f64 = (1u64 << 30) as f64;
    let writes = TABLE.iter().any(|row| row.name == operation && row.action.writes());
    let per_1000 = if writes { prices.per_1000_writes } else { prices.per_1000_reads };
    let bytes = totals.bytes_in as f64 * prices.per_gib_in.0 + totals.bytes_out as f64 * prices.per_gib_out.0;
    totals.requests as f64 / 1000.0 * per_1000.0 + bytes / GIB
}

/// Text stays text: a spreadsheet would take a cell that starts with one of these for a formula.
fn csv_cell(cell: &str) -> String {
    let guarded = if cell.starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell.to_owned() };
    if guarded.contains([',', '"', '\n', '\r']) {
        format!("\"{}\"", guarded.replace('"', "\"\""))
    } else {
        guarded
    }
}

pub fn run(arguments: &Arguments) -> Outcome {
    let (config, catalog) = arguments.config.open()?;
    let mut sums: BTreeMap<_, Totals> = BTreeMap::new();
    ledger::read(&*catalog.store, |sheet| {
        let after_start =
            arguments.since.is_none_or(|since| sheet.hour.as_second() + 3600 > since.as_second());
        if after_start && arguments.until.is_none_or(|until| sheet.hour < until) {
            for entry in sheet.entries {
                *sums
                    .entry((
                        arguments.hourly.then_some(sheet.hour),
                        entry.payer,
                        entry.bucket,
                        entry.operation,
                    ))
                    .or_default() += entry.totals;
            }
        }
    })?;
    let mut columns = vec!["payer", "payer_id", "bucket", "operation", "requests", "bytes_in", "bytes_out"];
    columns.splice(..0, arguments.hourly.then_some("hour"));
    columns.extend(config.prices.as_ref().map(|_| "cost"));
    let currency = config.prices.as_ref().and_then(|prices| prices.currency.as_ref());
    columns.extend(currency.map(|_| "currency"));
    let catalog = catalog.snapshot();
    let rows = sums.into_iter().map(|((hour, payer, bucket, operation), totals)| {
        let name = catalog
            .directory
            .account(payer)
            .map_or_else(|| payer.to_string(), |account| account.name.clone());
        let mut row: Vec<Value> = hour.map(|hour| json!(hour)).into_iter().collect();
        row.extend([json!(name), json!(payer), json!(bucket), json!(operation)]);
        row.extend([totals.requests, totals.bytes_in, totals.bytes_out].map(Value::from));
        row.extend(config.prices.as_ref().map(|prices| json!(cost(prices, &operation, totals))));
        row.extend(currency.map(|currency| json!(currency)));
        row
    });
    print(arguments.format, &columns, rows)
}

pub fn print(format: Format, columns: &[&str], rows: impl Iterator<Item = Vec<Value>>) -> Outcome {
    let text = |cell: &Value| match cell {
        Value::String(text) => text.clone(),
        Value::Number(cost) if cost.is_f64() => format!("{:.9}", cost.as_f64().unwrap_or_default()),
        other => other.to_string(),
    };
    match format {
        Format::Json => {
            let object = |row: Vec<Value>| columns.iter().copied().zip(row).collect::<Value>();
            say(format_args!("{:#}", rows.map(object).collect::<Value>()))
        }
        Format::Csv => {
            say(columns.join(","))?;
            rows.into_iter().try_for_each(|row| {
                say(row.iter().map(|cell| csv_cell(&text(cell))).collect::<Vec<_>>().join(","))
            })
        }
        Format::Table => say_table(columns, rows.map(|row| row.iter().map(text).collect()).collect()),
    }
}
