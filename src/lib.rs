mod acl;
mod proto;
mod store;
mod tasks;
