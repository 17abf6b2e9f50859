# `make deb` lays the files out in dist/root with etc/install, and sets ARCH and VERSION.
name: basalt
arch: ${ARCH}
version: ${VERSION}
section: admin
priority: optional
maintainer: The Basalt authors <root@localhost>
description: |
  storage appliance that serves raw drives as S3 and as a file system
  Basalt makes one erasure-coded, compressed pool of raw drives, and serves the
  same objects as S3 and as a POSIX mount.
recommends: [fuse3, smartmontools]
contents:
  - {src: dist/root/usr, dst: /usr, type: tree}
  - {dst: /etc/basalt, type: dir}
scripts:
  postinstall: etc/deb/postinst
  preremove: etc/deb/prerm
  postremove: etc/deb/postrm
