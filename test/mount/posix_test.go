package mount_test

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

func TestOpenFilesBehaveAsOnALocalDisk(t *testing.T) {
	cases(t, secondMount, map[string]func(*testing.T, place){
		"unflushed bytes are the same for every handle, stat and a listing": func(t *testing.T, p place) {
			p.put("file", "old")
			reader, text := p.open("file", os.O_RDONLY), noise(1, 300<<10)
			p.writeAt(p.open("file", os.O_WRONLY), text, 0)
			p.forget(reader)
			p.handleHas(reader, text)
			for _, mount := range []place{p, p.second()} {
				equalLists(t, "the listing", mount.names("."), "file")
				equal(t, "the size", mount.stat("file").Size, int64(len(text)))
				mount.fileIs("file", text)
			}
			p.objectIs("file", "old")
		},
		"access is checked at open only": func(t *testing.T, p place) {
			p.must(os.Chmod(p.dir, 0o777))
			p.sh(asNobody + `sh -ec 'umask 222; exec > file; echo one; chmod 0 file; echo two'`)
			p.objectIs("file", "one\ntwo\n")
			equal(t, "a later open", p.sh(asNobody+`sh -c 'echo > file' 2> /dev/null || echo refused`), "refused")
		},
		"a shared mapping writes, also after the descriptor is closed": func(_ *testing.T, p place) {
			p.write("file", "........")
			file := p.open("file", os.O_RDWR)
			mapped, err := unix.Mmap(int(file.Fd()), 0, 8, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			p.must(err)
			copy(mapped, "one")
			p.must(unix.Msync(mapped, unix.MS_SYNC))
			p.objectIs("file", "one.....")
			p.must(file.Close())
			copy(mapped[4:], "two")
			p.must(unix.Munmap(mapped))
			p.objectBecomes("file", "one.two.")
		},
		"a late flush leaves mtime alone": func(t *testing.T, p place) {
			for _, then := range []time.Time{time.Unix(0, 0), time.Unix(981173106, 123456789), time.Unix(-86400, 1)} {
				file := p.open("file", os.O_CREATE|os.O_RDWR)
				p.writeAt(file, "text", 0)
				mapped, err := unix.Mmap(int(file.Fd()), 0, 4, unix.PROT_WRITE, unix.MAP_SHARED)
				p.must(err)
				copy(mapped, "next")
				p.must(os.Chtimes(p.path("file"), then, then))
				p.must(unix.Munmap(mapped))
				p.must(file.Close())
				p.objectIs("file", "next")
				equal(t, "the mtime", p.freshStat("file").Mtim, unix.NsecToTimespec(then.UnixNano()))
			}
		},
		"an open and dirty file is renamed": func(_ *testing.T, p place) {
			p.sh("mkdir from to")
			file := p.open("from/new", os.O_CREATE|os.O_WRONLY)
			p.writeAt(file, "one ", 0)
			p.must(unix.Rename(p.path("from/new"), p.path("to/name")))
			p.must(unix.Rename(p.path("to"), p.path("moved")))
			p.writeAt(file, "two", 4)
			p.must(file.Close())
			p.keysAre("from/", "moved/", "moved/name")
			p.objectIs("moved/name", "one two")
		},
		"an unlinked file works until its last close and never returns": func(t *testing.T, p place) {
			text := noise(1, 3<<20)
			p.write("file", text)
			file := p.open("file", os.O_RDWR)
			p.must(unix.Unlink(p.path("file")))
			p.writeAt(file, "more", int64(len(text)))
			p.must(file.Chmod(0o600))
			p.must(file.Sync())
			p.forget(file)
			p.handleHas(file, text+"more")
			again, err := os.ReadFile(procPath(file))
			p.same("the file opened through /proc", again, err, text+"more")
			equal(t, "the links", p.fstat(file).Nlink, 0)
			p.must(file.Close())
			equalLists(t, "the listing", p.names("."))
			p.keysAre()
		},
		"a removed FIFO and a removed directory can be asked about": func(t *testing.T, p place) {
			p.sh("mkfifo fifo && mkdir dir")
			fifo, dir := p.open("fifo", os.O_RDWR), p.open("dir", os.O_RDONLY)
			p.sh("rm -r fifo dir")
			equal(t, "the FIFO's links", p.fstat(fifo).Nlink, 0)
			equal(t, "the directory's links", p.fstat(dir).Nlink, 0)
		},
		"an unnamed file is published when it is linked": func(t *testing.T, p place) {
			p.enableVersioning()
			file := p.open(".", unix.O_TMPFILE|os.O_RDWR)
			equal(t, "the links at first", p.fstat(file).Nlink, 0)
			p.writeAt(file, "text", 0)
			p.must(file.Sync())
			p.keysAre()
			p.must(unix.Linkat(unix.AT_FDCWD, procPath(file), unix.AT_FDCWD, p.path("named"), unix.AT_SYMLINK_FOLLOW))
			p.objectIs("named", "text")
			equal(t, "the links", p.fstat(file).Nlink, 1)
		},
		"a large direct append keeps its order": func(_ *testing.T, p place) {
			text := noise(1, 32<<20)
			p.write("source", text)
			p.sh("dd if=source of=file bs=16M iflag=fullblock oflag=direct,append conv=notrunc")
			p.objectIs("file", text)
		},
		"each asynchronous direct write obeys O_DSYNC": func(t *testing.T, p place) {
			p.enableVersioning()
			p.put("file", noise(1, 16<<10))
			p.sh("fio --name=job --filename=file --size=16k --bs=4k --rw=write --overwrite=1 --direct=1 --sync=dsync --ioengine=libaio")
			equal(t, "the versions", len(p.versions("file").Versions), 1+4)
		},
		"writing clears capabilities that another mount gave": func(_ *testing.T, p place) {
			file := p.open("file", os.O_CREATE|os.O_WRONLY)
			p.writeAt(file, "after this the kernel believes that there are none", 0)
			p.second().sh("setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 file")
			p.writeAt(file, "more", 0)
			_, err := unix.Getxattr(p.path("file"), "security.capability", nil)
			p.fails(err, unix.ENODATA)
		},
		"writing clears set-user-ID unless root writes": func(t *testing.T, p place) {
			p.sh("echo > file && chmod 6777 file && echo root >> file")
			equal(t, "after root", p.sh("stat -c %a file"), "6777")
			for _, change := range []string{"echo user >> file", "fallocate -l 1M file", ": > file"} {
				equal(t, "after a user's "+change, p.sh("chmod 6777 file && "+asNobody+"sh -c '"+change+"' && stat -c %a file"), "777")
			}
		},
	})
}

func TestSpaceFollowsWhatIsWritten(t *testing.T) {
	p := start(t, "")
	const mebibyte = 1 << 20
	empty := p.freeBytes()
	t.Run("df shows the space after parity", func(t *testing.T) {
		if raw := int64(6 * 256 * mebibyte); empty > raw*4/6 || empty < raw*4/6*6/10 {
			t.Fatalf("%d of %d raw bytes are free", empty, raw)
		}
	})
	t.Run("holes take no space and can be found", func(t *testing.T) {
		p.t = t
		file := p.open("sparse", os.O_CREATE|os.O_RDWR)
		p.writeAt(file, noise(1, 3*mebibyte), 1<<40)
		p.must(file.Truncate(2 << 40))
		p.must(unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 1<<40+mebibyte, mebibyte))
		for range 2 { // as a draft, and then published
			var edges []string
			for at, whence := int64(0), unix.SEEK_DATA; ; whence ^= unix.SEEK_DATA ^ unix.SEEK_HOLE {
				var err error
				if at, err = file.Seek(at, whence); err != nil {
					p.fails(err, unix.ENXIO)
					break
				}
				edges = append(edges, fmt.Sprint(float64(at-1<<40)/mebibyte))
			}
			equalLists(t, "the edges in MiB", edges, "0", "1", "2", "3")
			p.must(file.Sync())
		}
		equal(t, "the blocks", p.stat("sparse").Blocks, 2*mebibyte/512)
		p.fails(file.Truncate(6<<40), unix.EFBIG)
		p.fails(unix.Fallocate(int(file.Fd()), 0, 0, 1<<40), unix.ENOSPC)
		p.must(unix.Unlink(p.path("sparse")))
	})
	t.Run("copy_file_range shares chunks", func(t *testing.T) {
		p.t = t
		text := noise(2, 24*mebibyte)
		p.write("source", text)
		before := p.freeBytes()
		source, target := p.open("source", os.O_RDONLY), p.open("copy", os.O_CREATE|os.O_WRONLY)
		n, err := unix.CopyFileRange(int(source.Fd()), new(int64(5)), int(target.Fd()), nil, len(text), 0)
		p.must(err)
		equal(t, "the bytes copied", n, len(text)-5)
		p.must(target.Sync())
		if used := before - p.freeBytes(); used > 2*mebibyte {
			t.Fatalf("the copy took %d bytes", used)
		}
		p.must(unix.Unlink(p.path("source")))
		p.objectIs("copy", text[5:])
		p.must(unix.Unlink(p.path("copy")))
	})
	p.t = t
	harness.Eventually(t, "the space to return", func() bool { return p.freeBytes() > empty-12*mebibyte })
}

func TestDirectoriesBehaveAsOnALocalDisk(t *testing.T) {
	cases(t, "", map[string]func(*testing.T, place){
		"deleting while listing skips nothing": func(t *testing.T, p place) {
			p.sh("mkdir dir && cd dir && seq -f " + strings.Repeat("n", 100) + "%g 1500 | xargs touch")
			dir, removed := p.open("dir", os.O_RDONLY), 0
			for {
				names, err := dir.Readdirnames(7)
				if err == io.EOF {
					break
				}
				p.must(err)
				for _, name := range names {
					p.must(unix.Unlink(p.path("dir/" + name)))
					removed++
				}
			}
			equal(t, "the names", removed, 1500)
			p.must(unix.Rmdir(p.path("dir")))
		},
		"seekdir returns to an earlier entry": func(t *testing.T, p place) {
			p.sh("seq 1000 | xargs touch")
			equal(t, "the entries after it", p.sh(`perl -e 'opendir D, "."; readdir D for 1..300; $at = telldir D; @a = readdir D;
				seekdir D, $at; @b = readdir D; print "@a" eq "@b" ? scalar @a : "differ"'`), "702")
		},
		"set-group-ID and default ACLs are inherited, and enforced": func(t *testing.T, p place) {
			p.sh("mkdir dir && chgrp 1234 dir && chmod 2750 dir && setfacl -m u:65534:rx,d:u:65534:r dir && umask 077 && mkdir dir/sub && echo text > dir/file")
			equal(t, "the modes", p.sh("stat -c '%a %g' dir/sub dir/file"), "2750 1234\n640 1234")
			equal(t, "a named user", p.sh(asNobody+"cat dir/file"), "text")
			equal(t, "after chmod", p.sh("chmod 600 dir/file; "+asNobody+"cat dir/file 2> /dev/null || echo refused"), "refused")
		},
		"hard links are one file under two keys": func(t *testing.T, p place) {
			p.sh("echo one > a && ln a b && echo two >> b")
			p.objectIs("a", "one\ntwo\n")
			equal(t, "the links", p.stat("a").Nlink, 2)
			p.put("a", "other")
			p.fileIs("b", "one\ntwo\n")
			equal(t, "the links after S3 replaced one", p.stat("b").Nlink, 1)
		},
		"a rename doesn't leave its bucket": func(_ *testing.T, p place) {
			p.sh("mkdir ../elsewhere dir && echo text > dir/file")
			p.fails(unix.Rename(p.path("dir"), p.path("../elsewhere/dir")), unix.EXDEV)
			p.fails(unix.Link(p.path("dir/file"), p.path("../elsewhere/file")), unix.EXDEV)
			p.sh("mv dir ../elsewhere")
			p.fileIs("../elsewhere/dir/file", "text\n")
		},
	})
}
