//! What `/proc` says of a thread in another process.

use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// It has a processor or waits for one, and has had this many ticks so far.
    Runnable(u64),
    /// In the state D, as when it waits for a page's lock.
    Blocked,
    /// It waits for some event, is stopped, or has ended.
    Idle,
    /// It is in another PID namespace, or `/proc` hides it.
    Unknown,
}

pub fn activity(thread: u32) -> Activity {
    let Some(pid) = Pid::from_raw(thread as i32) else { return Activity::Unknown };
    match std::fs::read_to_string(format!("/proc/{thread}/task/{thread}/stat")) {
        Ok(stat) => parse(&stat).unwrap_or(Activity::Unknown),
        Err(_) if test_kill_process(pid) == Err(Errno::SRCH) => Activity::Idle,
        Err(_) => Activity::Unknown,
    }
}

fn parse(stat: &str) -> Option<Activity> {
    let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
    let ticks = |index: usize| fields.get(index)?.parse::<u64>().ok();
    Some(match fields[0] {
        "R" => Activity::Runnable(ticks(11)? + ticks(12)?),
        "D" => Activity::Blocked,
        _ => Activity::Idle,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_state_is_read_whatever_the_program_is_called() {
        let stat = |state| format!("7 (a) D (b) {state} 1 7 7 0 -1 4194304 90 0 0 0 30 4 0 0 20 0");
        let found = ["R", "D", "S", "T"].map(|state| parse(&stat(state)).unwrap());
        assert_eq!(
            found,
            [Activity::Runnable(34), Activity::Blocked, Activity::Idle, Activity::Idle]
        );
        let own = rustix::thread::gettid().as_raw_pid() as u32;
        assert!(matches!(activity(own), Activity::Runnable(_)));
        assert_eq!([0, i32::MAX as u32].map(activity), [Activity::Unknown, Activity::Idle]);
    }
}
