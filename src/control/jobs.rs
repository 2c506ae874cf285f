//! A report's jobs, as two fields. Version 0.1.0 refuses a whole reply over a kind of job that it
//! does not know, but passes over a field.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::repair::{JobKind, JobStatus};

#[derive(Serialize, Deserialize)]
struct Fields {
    jobs: Vec<JobStatus>,
    #[serde(default)]
    newer_jobs: Vec<JobStatus>,
}

pub fn serialize<S: Serializer>(all: &[JobStatus], serializer: S) -> Result<S::Ok, S::Error> {
    use JobKind::{Rebuild, Remove, Restripe, Scrub, Seal};
    let is_old = |job: &JobStatus| matches!(job.kind, Rebuild | Scrub | Restripe | Remove | Seal);
    let (jobs, newer_jobs) = all.iter().cloned().partition(is_old);
    Fields { jobs, newer_jobs }.serialize(serializer)
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<JobStatus>, D::Error> {
    Fields::deserialize(deserializer).map(|fields| [fields.jobs, fields.newer_jobs].concat())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use crate::control::Report;

    #[test]
    fn a_report_keeps_newer_kinds_of_job_out_of_the_list_that_the_first_release_reads() {
        let job =
            |kind| json!({"kind": kind, "done_bytes": 1, "total_bytes": u64::MAX, "waiting": null});
        let old = Value::from_iter(["rebuild", "scrub", "restripe", "remove", "seal"].map(job));
        // All that version 0.1.0 sends, and so all that it needs.
        let first = json!({
            "status": {
                "pool": "00", "state": "healthy", "code": "xor", "tolerance": 1, "can_lose": 1,
                "read_only": false, "sealed": false, "disks": [],
                "space": {"total_bytes": 3, "used_bytes": 1, "available_bytes": 2},
                "io": {"full_stripe_writes": 0, "delta_updates": 0, "degraded_reads": 0},
                "metadata_bytes": 0, "metadata_copies": 2,
                "damaged_inodes": [], "damaged_metadata": false,
            },
            "jobs": old,
            "damaged_files": {"paths": [], "partial": false},
        });
        let mut report: Report = serde_json::from_str(&first.to_string()).unwrap();
        report.jobs.push(serde_json::from_value(job("delete")).unwrap());

        let sent = serde_json::to_string(&report).unwrap();
        assert_eq!(serde_json::from_str::<Value>(&sent).unwrap()["jobs"], old);
        let received: Report = serde_json::from_str(&sent).unwrap();
        assert_eq!(json!(received.jobs), json!(report.jobs));
    }
}
