use cuttle_shared::embedded::{Folder, SqliteBus, SqliteLedger};
use cuttle_shared::model::Queue;
use cuttle_shared::ports::{Bucket, Ledger, Write};
use cuttle_shared::{Error, Hint, Store};
use cuttle_tests::ports::{bucket_suite, bus_suite, ledger_suite};
use serde_json::json;
use tempfile::tempdir;

#[tokio::test]
async fn a_folder_is_a_bucket() {
    let folder = tempdir().unwrap();
    bucket_suite(&Folder::new(folder.path())).await;
}

#[tokio::test]
async fn sqlite_is_a_bus() {
    let folder = tempdir().unwrap();
    bus_suite(&SqliteBus::open(&folder.path().join("bus")).unwrap()).await;
}

#[tokio::test]
async fn sqlite_is_a_ledger() {
    let folder = tempdir().unwrap();
    ledger_suite(&SqliteLedger::open(&folder.path().join("ledger")).unwrap()).await;
}

#[tokio::test]
async fn no_name_leads_out_of_the_folder() {
    let folder = tempdir().unwrap();
    let bucket = Folder::new(&folder.path().join("bucket"));
    for name in ["../out", "a/../../out", folder.path().join("out").to_str().unwrap(), "a//b", ""] {
        assert!(matches!(bucket.put(name, "x".into()).await, Err(Error::Invalid(_))), "{name}");
    }
    assert!(!folder.path().join("out").exists());
}

#[tokio::test]
async fn data_of_a_newer_format_is_refused_by_name() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("ledger");
    let ledger = SqliteLedger::open(&path).unwrap();
    let body = Some(json!({"id": "CM.a", "formatVersion": 99}));
    ledger.commit(vec![Write { collection: "Queue", id: "CM.a".into(), expected: None, body }]).await.unwrap();
    let document = Store::new(std::sync::Arc::new(ledger)).get::<Queue>("CM.a").await.unwrap_err();

    let mut message = Hint::Tick.encode();
    message.insert("formatVersion".into(), "99".into());

    // SQLite keeps user_version at byte 60.
    let mut bytes = std::fs::read(&path).unwrap();
    bytes[63] = 99;
    std::fs::write(&path, bytes).unwrap();

    for error in [document, Hint::decode(&message).unwrap_err(), SqliteLedger::open(&path).err().unwrap()] {
        assert!(error.to_string().contains("format version 99") && error.to_string().contains("upgrade"), "{error}");
    }
}
