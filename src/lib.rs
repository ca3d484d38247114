mod acl;
mod identity;
mod proto;
mod store;
mod tasks;
