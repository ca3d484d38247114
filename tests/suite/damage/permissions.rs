//! Who owns a data folder's files, and who can read them.

use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use super::*;

/// Any user but root.
const SERVICE_USER: u32 = 65_534;

/// The folder itself, and all that is in it.
fn paths_in(folder: &Path) -> Vec<PathBuf> {
    let mut paths = vec![folder.to_owned()];
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        paths.extend(paths_in(&entry.path()));
    }
    paths
}

async fn assert_leaves_nothing_to_root(data: &Path, line: &str) {
    let (code, said) = on_folder(data, line).await;
    assert_eq!(code, 0, "{line}: {said}");
    for path in paths_in(data) {
        assert_eq!(path.metadata().unwrap().uid(), SERVICE_USER, "{line}: {path:?}");
    }
}

#[tokio::test]
async fn commands_that_root_runs_leave_every_file_to_the_service() {
    if !rustix::process::geteuid().is_root() {
        return eprintln!("skipped: only root can give files to another user");
    }
    let mut stopped = Stopped::new().await;
    let scratch = tempfile::tempdir().unwrap();
    let backup = scratch.path().join("backup").display().to_string();
    let restored = scratch.path().join("restored");
    fs::create_dir(&restored).unwrap();

    let data = stopped.data();
    for path in paths_in(&data).iter().chain([&restored]) {
        chown(path, Some(SERVICE_USER), Some(SERVICE_USER)).unwrap();
    }

    // As an earlier release left it.
    chown(journal(&data), Some(0), Some(0)).unwrap();

    for line in ["verify", "rebuild", "key create did:key:zBob", &format!("backup {backup}")] {
        assert_leaves_nothing_to_root(&data, line).await;
    }
    assert_leaves_nothing_to_root(&restored, &format!("restore {backup}")).await;
    cut(&journal(&data), stopped.journal_before_bars);
    assert_leaves_nothing_to_root(&data, "repair").await;

    stopped.own.muster.resume().await;
    assert!(stopped.own.muster.terminate().await.success());
    assert_leaves_nothing_to_root(&data, "audit head").await;
}

#[tokio::test]
async fn the_database_and_the_blobs_are_private_in_a_folder_that_others_can_read() {
    let mut own = OwnHold::start(Fake::start().await, &[]).await;
    assert!(own.muster.terminate().await.success());
    let data = own.muster.data();
    for name in [".", "db", "blobs"] {
        fs::create_dir_all(data.join(name)).unwrap();
        fs::set_permissions(data.join(name), fs::Permissions::from_mode(0o755)).unwrap();
    }

    own.muster.resume().await;
    for name in ["db", "blobs", "uploads", "hold.key"] {
        assert_eq!(data.join(name).metadata().unwrap().mode() & 0o077, 0, "{name}");
    }
}
