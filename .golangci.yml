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
