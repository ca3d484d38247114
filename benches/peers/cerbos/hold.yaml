apiVersion: api.cerbos.dev/v1
resourcePolicy:
  resource: hold
  version: default
  rules:
    - actions: [write]
      effect: EFFECT_ALLOW
      roles: [account]
      condition:
        match:
          expr: P.id in R.attr.crew
    - actions: [write]
      effect: EFFECT_DENY
      roles: [account]
      condition:
        match:
          expr: P.id in R.attr.barred
