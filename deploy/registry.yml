# The registry of docker-compose.yml, which also sets auth.token.realm.
version: 0.1
http:
  addr: 0.0.0.0:5000
storage:
  filesystem:
    rootdirectory: /var/lib/registry
  delete:
    enabled: true
auth:
  token:
    service: registry
    issuer: muster
    rootcertbundle: /tmp/muster.pem
