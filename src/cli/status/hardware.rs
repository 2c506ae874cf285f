//! What `status` shows of the drives behind the disks.

use serde_json::{Value, json};

use crate::cli::shared::health::is_present;
use crate::cli::shared::output::{Align, table};
use crate::disk::Hardware;
use crate::pool::{SpareState, Status};

/// None if the system knows nothing of any disk.
pub fn section(status: &Status) -> Option<String> {
    let members = status.disks.iter().map(|it| (&it.path, &it.hardware, is_present(it)));
    let spares =
        status.spares.iter().map(|it| (&it.path, &it.hardware, it.state == SpareState::Ready));
    let mut rows = vec![["DISK", "DEVICE", "MODEL", "SERIAL"].map(String::from).to_vec()];
    rows.extend(members.chain(spares).filter_map(|(path, hardware, is_present)| {
        let Hardware { device, model, serial } = hardware.clone()?;
        // The kernel may have given its name to another disk since.
        let device = if is_present { device } else { format!("was {device}") };
        let [model, serial] = [model, serial].map(|name| name.unwrap_or("-".into()));
        Some(vec![path.clone(), device, model, serial])
    }));
    (rows.len() > 1).then(|| table(&rows, Align::Left).trim_end().into())
}

/// The names of the JSON's keys and of the metrics' labels, with their values.
pub fn fields(hardware: Option<&Hardware>) -> [(&'static str, Option<&str>); 3] {
    [
        ("device", hardware.map(|it| it.device.as_str())),
        ("model", hardware.and_then(|it| it.model.as_deref())),
        ("serial", hardware.and_then(|it| it.serial.as_deref())),
    ]
}

pub fn add_to_json(mut disk: Value, hardware: Option<&Hardware>) -> Value {
    fields(hardware).into_iter().for_each(|(key, value)| disk[key] = json!(value));
    disk
}
