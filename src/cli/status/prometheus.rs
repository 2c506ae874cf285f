//! `status --prometheus`: the text format, for node_exporter's textfile collector.

use super::replicas::pool_id;
use super::times::age_seconds;
use super::{View, hardware, refusal};
use crate::disk::Hardware;
use crate::pool::{DiskStatus, ScrubResult, SpareState, SpareStatus};
use crate::volume::Replica;

#[derive(Default)]
struct Metrics {
    /// The pool whose samples are being added.
    pool: String,
    /// The lines of each family. The format wants them together, whichever pool they are of.
    families: Vec<Vec<String>>,
}

impl Metrics {
    /// Each sample has its labels, which follow the pool's, and its value.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let heading = format!("# HELP twillfs_{name} {help}\n# TYPE twillfs_{name} {kind}");
        let samples = samples.into_iter().map(|(labels, value)| {
            format!("twillfs_{name}{{pool=\"{}\"{labels}}} {value}", self.pool)
        });
        match self.families.iter_mut().find(|lines| lines[0] == heading) {
            Some(lines) => lines.extend(samples),
            None => self.families.push([heading].into_iter().chain(samples).collect()),
        }
    }

    fn up(&mut self, mountpoint: &str, is_up: bool) {
        let sample = (label("mountpoint", mountpoint), is_up.into());
        self.family("up", "1 if the pool's daemon answered.", [sample]);
    }

    /// A value that is not known has no sample.
    fn single(&mut self, name: &str, help: &str, value: Option<u64>) {
        self.family(name, help, value.map(|value| (String::new(), value)));
    }
}

fn label(name: &str, value: &str) -> String {
    format!(",{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\""))
}

fn disk_labels(disk: &DiskStatus) -> String {
    label("id", &disk.id) + &label("path", &disk.path)
}

fn hardware_labels(hardware: Option<&Hardware>) -> String {
    hardware::fields(hardware).map(|(name, value)| label(name, value.unwrap_or(""))).concat()
}

/// `silent` has the mountpoints of which nothing could be learnt, not even the pool's id.
pub fn render<'a>(views: impl IntoIterator<Item = &'a View>, silent: &[String]) -> String {
    let mut metrics = Metrics::default();
    silent.iter().for_each(|mountpoint| metrics.up(mountpoint, false));
    views.into_iter().for_each(|view| add_pool(&mut metrics, view));
    metrics.families.concat().join("\n")
}

fn add_pool(metrics: &mut Metrics, view: &View) {
    let status = &view.report.status;
    metrics.pool.clone_from(&status.pool);

    let mountpoint = view.daemon.as_ref().map_or("", |daemon| &daemon.mountpoint);
    metrics.up(mountpoint, view.daemon.is_some());
    let info = label("code", &status.code) + &label("mountpoint", mountpoint);
    metrics.family("info", "The pool's code and mountpoint.", [(info, 1)]);
    let states = ["healthy", "degraded", "failed"]
        .map(|state| (label("state", state), u64::from(status.state.name() == state)));
    metrics.family("state", "1 for the state that the pool is in.", states);
    for (name, help, value) in [
        ("can_lose", "Further disks that may be lost now.", status.can_lose as u64),
        ("read_only", "1 if the pool takes no writes.", status.read_only.into()),
        ("metadata_copies", "Current copies of the metadata.", status.metadata_copies as u64),
        ("metadata_fast_copies", "Those on metadata disks.", status.fast_copies() as u64),
        ("metadata_damaged", "1 if metadata is beyond repair.", status.damaged_metadata.into()),
        ("full_stripe_writes_total", "Stripes written whole.", status.io.full_stripe_writes),
        ("delta_updates_total", "Updates made in place.", status.io.delta_updates),
        ("degraded_reads_total", "Reads answered from parity.", status.io.degraded_reads),
    ] {
        metrics.single(name, help, Some(value));
    }
    for (name, help, value) in [
        ("tolerance", "Lost disks that the weakest data survives.", status.tolerance as u64),
        ("size_bytes", "Usable space.", status.space.total_bytes),
        ("used_bytes", "Usable space that is taken.", status.space.used_bytes),
        ("available_bytes", "Usable space that is left.", status.space.available_bytes),
        ("damaged_files", "Files that are beyond repair.", status.damaged_inodes.len() as u64),
    ] {
        metrics.single(name, help, view.known(value));
    }

    add_warnings(metrics, view);

    let retained = view.report.retained;
    for (name, help, value) in [
        ("snapshots", "How many snapshots there are.", retained.snapshots),
        ("snapshot_held_bytes", "Old data that snapshots hold.", retained.held_bytes),
        ("clone_shared_bytes", "Data that is stored once for its clones.", retained.shared_bytes),
        ("clone_saved_bytes", "What plain copies would take beyond that.", retained.saved_bytes),
    ] {
        metrics.single(name, help, value);
    }

    let compressed = status.compressed;
    let setting = compressed.map(|found| (label("setting", &found.setting.to_string()), 1));
    metrics.family("compression", "How new data is compressed.", setting);
    let (data, stored) = compressed.map(|found| (found.data_bytes, found.stored_bytes)).unzip();
    metrics.single("compressed_data_bytes", "Data that is stored compressed.", data);
    metrics.single("compressed_stored_bytes", "What that takes.", stored);

    let disks = &status.disks;
    let states = disks.iter().flat_map(|disk| {
        ["online", "missing", "offline", "faulted", "rebuilding"].map(|state| {
            (disk_labels(disk) + &label("state", state), u64::from(disk.state.name() == state))
        })
    });
    metrics.family("disk_state", "1 for the state that a disk is in.", states);
    let drives =
        disks.iter().map(|it| (disk_labels(it) + &hardware_labels(it.hardware.as_ref()), 1));
    metrics.family("disk_info", "A disk's device, model and serial number.", drives);
    let mut per_disk = |name, help, value: &dyn Fn(&DiskStatus) -> Option<u64>| {
        let samples = disks.iter().filter_map(|disk| Some((disk_labels(disk), value(disk)?)));
        metrics.family(name, help, samples);
    };
    per_disk("disk_read_errors_total", "Failed reads.", &|disk| Some(disk.read_errors));
    per_disk("disk_write_errors_total", "Failed writes.", &|disk| Some(disk.write_errors));
    per_disk("disk_checksum_errors_total", "Wrong blocks.", &|disk| Some(disk.checksum_errors));
    per_disk("disk_metadata_only", "1 for a metadata disk.", &|disk| {
        Some(disk.is_metadata_disk.into())
    });
    per_disk("disk_size_bytes", "A disk's size.", &|disk| Some(disk.total_bytes));
    per_disk("disk_used_bytes", "What the pool keeps on a disk.", &|disk| {
        view.known(disk.used_bytes)
    });
    per_disk("disk_behind_bytes", "What a disk has missed.", &|disk| view.known(disk.behind_bytes));

    let spare_labels = |spare: &SpareStatus| label("id", &spare.id) + &label("path", &spare.path);
    let states = status.spares.iter().flat_map(|spare| {
        SpareState::ALL.map(|state| {
            (spare_labels(spare) + &label("state", state.name()), u64::from(spare.state == state))
        })
    });
    metrics.family("spare_state", "1 for the state that a spare is in.", states);
    let drives = status.spares.iter();
    let drives = drives.map(|it| (spare_labels(it) + &hardware_labels(it.hardware.as_ref()), 1));
    metrics.family("spare_info", "A spare's device, model and serial number.", drives);
    let sizes = status.spares.iter().map(|spare| (spare_labels(spare), spare.total_bytes));
    metrics.family("spare_size_bytes", "A spare's free space.", sizes);
    let ready = status.spares.iter().filter(|spare| spare.state == SpareState::Ready).count();
    metrics.single("spares_ready", "Spares that can step in.", Some(ready as u64));

    add_replicas(metrics, &view.report.replicas);

    let jobs = || view.report.jobs.iter().map(|job| (label("kind", job.kind.name()), job));
    let done = jobs().map(|(labels, job)| (labels, job.done_bytes));
    metrics.family("job_done_bytes", "What a running job has done.", done);
    let sizes = jobs().map(|(labels, job)| (labels, job.total_bytes));
    metrics.family("job_size_bytes", "What a running job has to do in all.", sizes);
}

/// What can be wrong with a pool that is healthy.
fn add_warnings(metrics: &mut Metrics, view: &View) {
    let status = &view.report.status;
    let is_nearly_full = view.is_nearly_full().map(u64::from);
    metrics.single("nearly_full", "1 if nine tenths of the space are taken.", is_nearly_full);
    let cause = refusal::find(view).filter(|found| !found.is_meant).map(|found| found.cause);
    let causes =
        refusal::UNMEANT_CAUSES.map(|it| (label("cause", it), u64::from(cause == Some(it))));
    metrics.family("writes_refused", "1 for why a pool that should take writes does not.", causes);

    let refused = Some(status.refused_changes);
    metrics.single("refused_changes_total", "Changes refused for lack of room.", refused);

    let (scrub, newest) = (status.last_scrub, view.report.retained.times.newest_taken);
    let results = scrub.into_iter().flat_map(|scrub| {
        ScrubResult::ALL.map(|it| (label("result", it.name()), u64::from(it == scrub.result)))
    });
    metrics.family("last_scrub_result", "1 for how the last whole scrub ended.", results);
    for (name, help, value) in [
        ("last_scrub_timestamp_seconds", "When that was.", scrub.map(|it| it.time_seconds)),
        (
            "newest_snapshot_timestamp_seconds",
            "When the newest snapshot was taken.",
            newest.map(|it| it.as_secs()),
        ),
        ("newest_snapshot_age_seconds", "How long ago that was.", newest.map(age_seconds)),
    ] {
        metrics.single(name, help, value);
    }
}

fn add_replicas(metrics: &mut Metrics, replicas: &[Replica]) {
    let labels = |replica: &Replica| {
        label("replica", &pool_id(replica).unwrap_or_default()) + &label("name", &replica.name)
    };
    let times = replicas.iter().map(|replica| {
        (labels(replica), replica.up_to_date.as_ref().map_or(0, |(time, _)| time.as_secs()))
    });
    let help = "When a replica was last found up to date; 0 if never.";
    metrics.family("replica_up_to_date_timestamp_seconds", help, times);
    let states = replicas.iter().filter(|replica| replica.state.is_some()).flat_map(|replica| {
        ["healthy", "degraded", "failed"].map(|state| {
            (
                labels(replica) + &label("state", state),
                u64::from(replica.state.as_deref() == Some(state)),
            )
        })
    });
    metrics.family("replica_state", "1 for the state that a replica was last seen in.", states);
}
