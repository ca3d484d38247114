mod acl;
mod proto;
