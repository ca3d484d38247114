//! Keeping a service's data folder its own when root runs a command on it.
//!
//! A file that root makes there would stop the service from starting. So on Linux, the threads that
//! make files act as the folder's owner, which holds even if the command is killed. Whatever else
//! is root's is handed back at the end.

use std::{
    io,
    os::{fd::OwnedFd, unix::fs::MetadataExt},
    path::Path,
};

use rustix::{
    fs::{AtFlags, Dir, FileType, Mode, OFlags, chownat, openat, statat},
    process::{Gid, Uid, geteuid, getuid},
};

use crate::acl::admin::Requester;

/// Far deeper than a blob lies.
const MAX_DEPTH: u8 = 32;

/// The user who started this process, as the log records one who acts on a data folder.
pub fn this_user() -> Requester {
    Requester::SystemUser { uid: getuid().as_raw() }
}

/// The user and group of a folder.
#[derive(Clone, Copy)]
struct FolderOwner {
    user: Uid,
    group: Gid,
}

/// The folder's owner, if the user `us` is root and the folder is someone else's.
fn other_owner(folder: &Path, us: Uid) -> Option<FolderOwner> {
    let folder = folder.metadata().ok()?;
    let owner =
        FolderOwner { user: Uid::from_raw(folder.uid()), group: Gid::from_raw(folder.gid()) };
    (us.is_root() && !owner.user.is_root()).then_some(owner)
}

/// A guard under which the files that this thread makes belong to a folder's owner. So do the files
/// of the threads that this thread starts meanwhile, such as the database's. All keep root's
/// access.
pub struct ActingAsOwner {
    #[cfg(target_os = "linux")]
    former_group: Option<Gid>,
}

#[cfg(target_os = "linux")]
impl ActingAsOwner {
    pub fn of(folder: &Path) -> Self {
        use rustix::thread::{
            CapabilitySet, capabilities, set_capabilities, set_thread_res_gid, set_thread_res_uid,
        };

        let needed = CapabilitySet::SETUID | CapabilitySet::SETGID | CapabilitySet::DAC_OVERRIDE;
        let held = capabilities(None).ok().filter(|held| held.effective.contains(needed));
        let (Some(owner), Some(held)) = (other_owner(folder, geteuid()), held) else {
            return Self { former_group: None };
        };

        let acting = Self { former_group: Some(rustix::process::getegid()) };
        let changed = set_thread_res_gid(None, owner.group, None)
            .and_then(|()| set_thread_res_uid(None, owner.user, None))
            // A change of user drops the capabilities, and the folder may lie in a parent that only
            // root can enter.
            .and_then(|()| set_capabilities(None, held));
        if let Err(error) = changed {
            tracing::debug!("cannot act as the owner of {folder:?}: {error}");
        }
        acting
    }
}

#[cfg(target_os = "linux")]
impl Drop for ActingAsOwner {
    fn drop(&mut self) {
        use rustix::thread::{set_thread_res_gid, set_thread_res_uid};

        if let Some(group) = self.former_group {
            // The saved user is still root, so neither can be refused.
            let _ = set_thread_res_uid(None, Uid::ROOT, None);
            let _ = set_thread_res_gid(None, group, None);
        }
    }
}

#[cfg(not(target_os = "linux"))]
impl ActingAsOwner {
    pub fn of(_folder: &Path) -> Self {
        Self {}
    }
}

/// If we are root, gives the folder's owner everything in it that is root's.
pub fn hand_back(folder: &Path) {
    // The real user, since this thread may be acting as the owner.
    let Some(owner) = other_owner(folder, getuid()) else { return };
    let opened = std::fs::File::open(folder);
    if let Err(error) = opened.and_then(|opened| give_contents(&opened.into(), owner, MAX_DEPTH)) {
        tracing::warn!(
            "files in {folder:?} may now belong to root ({error}); run `chown -R {}:{}` on it",
            owner.user.as_raw(),
            owner.group.as_raw()
        );
    }
}

/// Gives `owner` all of root's files under `folder`. The owner could have put links there, so no
/// link is followed.
fn give_contents(folder: &OwnedFd, owner: FolderOwner, depth_left: u8) -> io::Result<()> {
    for entry in Dir::read_from(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        if name == c"." || name == c".." || name == c"lost+found" {
            continue;
        }
        // The database may delete a file at any time.
        let Ok(status) = statat(folder, name, AtFlags::SYMLINK_NOFOLLOW) else { continue };

        let is_folder = FileType::from_raw_mode(status.st_mode) == FileType::Directory;
        if status.st_uid == 0 && (is_folder || status.st_nlink == 1) {
            chownat(folder, name, Some(owner.user), Some(owner.group), AtFlags::SYMLINK_NOFOLLOW)?;
        }
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        if is_folder
            && depth_left > 0
            && let Ok(inner) = openat(folder, name, flags, Mode::empty())
        {
            give_contents(&inner, owner, depth_left - 1)?;
        }
    }
    Ok(())
}
