//! Compression, as the commands show it.

use std::fs;

use serde_json::json;

use crate::common::*;
use crate::support::*;

#[test]
fn a_pool_compresses_shows_the_ratio_and_goes_back_to_plain() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Memory(128); 6], "--compress zstd");
        let text = String::from_iter((0..200_000).map(|line| format!("this is line {line}\n")));
        write_synced(&pool.path("text"), text.as_bytes());
        let found = &pool.status()["compression"];
        assert_eq!(found["setting"], "zstd:3");
        assert!(found["data_bytes"].as_u64().unwrap() > text.len() as u64 / 2, "{found}");
        assert!(found["ratio"].as_f64().unwrap() > 4.0, "{found}");
        pool.command("status").succeeds().says("new data: zstd:3; ");
        pool.command("status --prometheus").succeeds().says("setting=\"zstd:3\"} 1");
        check_without(&pool, &[0, 3], || assert_holds(&pool.path("text"), text.as_bytes()));

        for wrong in ["compress=zstd:0", "compress=zstd:20", "compress=lz4", "compress="] {
            pool.command("set").arg(wrong).exits(3).says("a level from 1 to 19");
        }
        pool.command("set").arg("zstd").exits(3).says("the settings are compress and replica");
        pool.command("set").arg("compress=ZSTD:7").succeeds();
        pool.remount();
        assert_eq!(pool.status()["compression"]["setting"], "zstd:7");

        pool.command("set").arg("compress=off").succeeds();
        pool.command("restripe").succeeds();
        pool.remount();
        let plain = json!({"setting": "off", "data_bytes": 0, "stored_bytes": 0, "ratio": null});
        assert_eq!(
            (&pool.status()["compression"], &pool.status()["features"]),
            (&plain, &json!([]))
        );
        assert!(fs::read_to_string(pool.path("text")).unwrap() == text);
    });
}
