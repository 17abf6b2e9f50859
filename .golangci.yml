version: "2"

run:
  tests: true
  build-tags: [sample]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt]

linters:
  default: standard
  enable:
    - bidichk
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - forbidigo
    - gocheckcompilerdirectives
    - gocognit
    - godox
    - intrange
    - misspell
    - nolintlint
    - reassign
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign

  settings:
    depguard:
      rules:
        disk:
          files: ["${base-path}/disk/**"]
          deny:
            - {pkg: github.com/basaltstore/basalt/appliance, desc: imports point down}
            - {pkg: github.com/basaltstore/basalt/s3api, desc: imports point down}
            - {pkg: github.com/basaltstore/basalt/fs, desc: imports point down}
            - {pkg: github.com/basaltstore/basalt/firmware-hooks, desc: imports point down}
            - {pkg: github.com/basaltstore/basalt/daemon, desc: imports point down}
        appliance:
          files: ["${base-path}/appliance/**"]
          deny:
            - {pkg: github.com/basaltstore/basalt/s3api, desc: imports point down}
            - {pkg: github.com/basaltstore/basalt/fs, desc: imports point down}
            - {pkg: github.com/basaltstore/basalt/firmware-hooks, desc: imports point down}
            - {pkg: github.com/basaltstore/basalt/daemon, desc: imports point down}
        # The tiers of the core, from the bottom. Each may use only itself and those below it.
        tier-base:
          list-mode: lax
          files: ["${base-path}/appliance/base/**", "!$test"]
          allow: [&base github.com/basaltstore/basalt/appliance/base]
          deny: &higher-tiers [{pkg: github.com/basaltstore/basalt/appliance, desc: a tier uses only those below it}]
        tier-storage:
          list-mode: lax
          files: ["${base-path}/appliance/storage/**", "!$test"]
          allow: [*base, &storage github.com/basaltstore/basalt/appliance/storage]
          deny: *higher-tiers
        tier-keys:
          list-mode: lax
          files: ["${base-path}/appliance/keys/**", "!$test"]
          allow: [*base, *storage, &keys github.com/basaltstore/basalt/appliance/keys]
          deny: *higher-tiers
        tier-content:
          list-mode: lax
          files: ["${base-path}/appliance/content/**", "!$test"]
          allow: [*base, *storage, *keys, &content github.com/basaltstore/basalt/appliance/content]
          deny: *higher-tiers
        tier-namespace:
          list-mode: lax
          files: ["${base-path}/appliance/namespace/**", "!$test"]
          allow: [*base, *storage, *keys, *content, &namespace github.com/basaltstore/basalt/appliance/namespace]
          deny: *higher-tiers
        tier-remote:
          list-mode: lax
          files: ["${base-path}/appliance/remote/**", "!$test"]
          allow: [*base, *storage, *keys, *content, *namespace, &remote github.com/basaltstore/basalt/appliance/remote]
          deny: *higher-tiers
        tier-auth:
          list-mode: lax
          files: ["${base-path}/appliance/auth/**", "!$test"]
          allow: [*base, *storage, *keys, *content, *namespace, *remote, &auth github.com/basaltstore/basalt/appliance/auth]
          deny: *higher-tiers
        tier-objects:
          list-mode: lax
          files: ["${base-path}/appliance/objects/**", "!$test"]
          allow: [*base, *storage, *keys, *content, *namespace, *remote, *auth, &objects github.com/basaltstore/basalt/appliance/objects]
          deny: *higher-tiers
        tier-files:
          list-mode: lax
          files: ["${base-path}/appliance/files/**", "!$test"]
          allow: [*base, *storage, *keys, *content, *namespace, *remote, *auth, &files github.com/basaltstore/basalt/appliance/files]
          deny: *higher-tiers
        tier-drives:
          list-mode: lax
          files: ["${base-path}/appliance/drives/**", "!$test"]
          allow: [*base, *storage, *keys, *content, *namespace, *remote, *auth, &drives github.com/basaltstore/basalt/appliance/drives]
          deny: *higher-tiers
        tier-jobs:
          list-mode: lax
          files: ["${base-path}/appliance/jobs/**", "!$test"]
          allow: [*base, *storage, *keys, *content, *namespace, *remote, *auth, *objects, *files, *drives, &jobs github.com/basaltstore/basalt/appliance/jobs]
          deny: *higher-tiers
        grid:
          files: ["${base-path}/grid/**"]
          deny:
            - {pkg: github.com/basaltstore/basalt/firmware-hooks, desc: only the daemon deals with hardware}
            - {pkg: github.com/basaltstore/basalt/daemon, desc: imports point down}
        below-grid:
          files: ["${base-path}/disk/**", "${base-path}/appliance/**", "${base-path}/s3api/**", "${base-path}/fs/**"]
          deny:
            - {pkg: github.com/basaltstore/basalt/grid, desc: one machine needs no grid}
        s3api:
          files: ["${base-path}/s3api/**"]
          deny:
            - {pkg: github.com/basaltstore/basalt/disk, desc: a front end reaches data only through the core}
            - {pkg: github.com/basaltstore/basalt/fs, desc: front ends don't know each other}
            - {pkg: github.com/basaltstore/basalt/firmware-hooks, desc: only the daemon deals with hardware}
            - {pkg: github.com/basaltstore/basalt/daemon, desc: imports point down}
        fs:
          files: ["${base-path}/fs/**"]
          deny:
            - {pkg: github.com/basaltstore/basalt/disk, desc: a front end reaches data only through the core}
            - {pkg: github.com/basaltstore/basalt/s3api, desc: front ends don't know each other}
            - {pkg: github.com/basaltstore/basalt/firmware-hooks, desc: only the daemon deals with hardware}
            - {pkg: github.com/basaltstore/basalt/daemon, desc: imports point down}
        firmware-hooks:
          files: ["${base-path}/firmware-hooks/**"]
          deny:
            - {pkg: github.com/basaltstore/basalt/s3api, desc: hardware knows no front end}
            - {pkg: github.com/basaltstore/basalt/fs, desc: hardware knows no front end}
            - {pkg: github.com/basaltstore/basalt/daemon, desc: imports point down}
        daemon:
          list-mode: lax
          files: ["${base-path}/daemon/**", "${base-path}/firmware-hooks/**", "!$test"]
          allow: # plain values, which the configuration and the API are made of
            - github.com/basaltstore/basalt/appliance/content/frame
            - github.com/basaltstore/basalt/appliance/namespace/ilm
            - github.com/basaltstore/basalt/appliance/namespace/lifecycle
            - github.com/basaltstore/basalt/appliance/namespace/record
          deny:
            - {pkg: github.com/basaltstore/basalt/appliance/storage, desc: the core has one door}
            - {pkg: github.com/basaltstore/basalt/appliance/content, desc: the core has one door}
            - {pkg: github.com/basaltstore/basalt/appliance/namespace, desc: the core has one door}
        unsafe:
          files:
            - $all
            - "!${base-path}/disk/buffer/**"
            - "!${base-path}/disk/device/uring/**"
            - "!**/ioctl/**"
          deny:
            - {pkg: unsafe, desc: "it stays in the io_uring, ioctl and buffer packages"}
    errcheck:
      exclude-functions:
        - (net/http.ResponseWriter).Write
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    forbidigo:
      forbid:
        - {pattern: '^(t|b|f|tb)\.Skip(f|Now)?$', msg: a skipped test checks nothing}
        - {pattern: '^print(ln)?$', msg: use the logger}
    gocognit:
      min-complexity: 30
    revive:
      rules:
        - name: context-as-argument
          arguments: [{allow-types-before: "*testing.T,testing.TB"}]
        - name: dot-imports
        - name: error-return
        - name: exported
          arguments: [disable-stuttering-check]
        - name: file-length-limit
          arguments: [{max: 600}]
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: superfluous-else
        - name: unreachable-code

  exclusions:
    presets: [std-error-handling]
    rules:
      - path: _test\.go
        linters: [gocognit]
