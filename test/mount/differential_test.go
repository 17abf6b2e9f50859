package mount_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

// TestSoakTheMountBehavesLikeALocalFolder replays one seed if BASALT_SEED is set.
func TestSoakTheMountBehavesLikeALocalFolder(t *testing.T) {
	seed, rounds := uint64(1), 4
	if soaking() {
		seed, rounds = uint64(time.Now().UnixNano()), 40
	}
	if fixed, err := strconv.ParseUint(os.Getenv("BASALT_SEED"), 10, 64); err == nil {
		seed = fixed
	}
	t.Logf("BASALT_SEED=%d", seed)
	p := start(t, "")
	d := &differ{place: p, random: rand.New(rand.NewPCG(seed, 0)), roots: [2]string{t.TempDir(), p.dir}}
	defer func() {
		if t.Failed() {
			t.Log("the last steps:\n" + strings.Join(d.steps[max(0, len(d.steps)-60):], "\n"))
		}
		for i := range d.open {
			_, _ = unix.Close(d.open[i].fd[local]), unix.Close(d.open[i].fd[mounted])
		}
	}()
	for round := range rounds {
		for range 700 {
			d.step()
		}
		d.restart(round%2 == 1)
		d.compareTrees()
	}
}

// The two sides.
const (
	local = iota
	mounted
)

type differ struct {
	place
	random *rand.Rand
	roots  [2]string
	open   []twin
	steps  []string
}

// twin is one file, open on both sides.
type twin struct {
	fd    [2]int
	inode uint64 // the local one
	wrote bool   // the file's latest change was a write through this descriptor
}

// changed notes who made a file's latest change.
func (d *differ) changed(file *twin, wrote bool) {
	for i := range d.open {
		d.open[i].wrote = d.open[i].wrote && d.open[i].inode != file.inode
	}
	file.wrote = wrote
}

// both runs an operation on each side, and compares the results and the errors.
func (d *differ) both(what string, operation func(side int) (string, error)) bool {
	d.t.Helper()
	want, wantErr := operation(local)
	got, gotErr := operation(mounted)
	d.steps = append(d.steps, fmt.Sprintf("%s: %v", what, wantErr))
	if !errors.Is(gotErr, wantErr) || wantErr == nil && got != want {
		d.t.Fatalf("%s: the mount gave %.2000q, %v; the local folder %.2000q, %v", what, got, gotErr, want, wantErr)
	}
	return wantErr == nil
}

func (d *differ) do(what string, operation func(side int) error) bool {
	d.t.Helper()
	return d.both(what, func(side int) (string, error) { return "", operation(side) })
}

func (d *differ) name() string {
	parts := []string{"a", "b", "c", "d", "d/a", "d/b", "d/e", "d/e/a", "a/a", "f"}
	return parts[d.random.IntN(len(parts))]
}

// amount favours the edges of pages, frames and chunks.
func (d *differ) amount(limit int) int {
	unit := []int{1, 1, 4 << 10, 32 << 10, 1 << 20}[d.random.IntN(5)]
	return min(limit, max(1, unit*d.random.IntN(6)+d.random.IntN(3)-1+d.random.IntN(2)*d.random.IntN(5000)))
}

func (d *differ) step() {
	switch n := d.random.IntN(20); {
	case len(d.open) == 0 || n < 3 && len(d.open) < 6:
		d.openFile()
	case n < 5:
		d.closeFile(d.random.IntN(len(d.open)))
	case n < 10:
		d.changeNames()
	default:
		d.useFile(&d.open[d.random.IntN(len(d.open))])
	}
}

func (d *differ) openFile() {
	name, file := d.name(), twin{}
	flags := unix.O_RDWR | unix.O_CLOEXEC | []int{0, unix.O_CREAT, unix.O_CREAT, unix.O_CREAT | unix.O_EXCL, unix.O_CREAT | unix.O_TRUNC, unix.O_APPEND}[d.random.IntN(6)]
	if d.do(fmt.Sprintf("open %s %#o", name, flags), func(side int) (err error) {
		file.fd[side], err = unix.Open(d.roots[side]+"/"+name, flags, 0o644)
		return err
	}) {
		var stat unix.Stat_t
		d.must(unix.Fstat(file.fd[local], &stat))
		if file.inode = stat.Ino; flags&unix.O_TRUNC != 0 {
			d.changed(&file, false)
		}
		d.open = append(d.open, file)
		d.steps = append(d.steps, fmt.Sprint("  is ", file.fd))
	}
}

// closeFile compares S3's view: at once after a write, soon after the file's
// last close, and not while another descriptor has changes of its own.
func (d *differ) closeFile(index int) {
	file := d.open[index]
	d.open = slices.Delete(d.open, index, index+1)
	d.do(fmt.Sprint("close ", file.fd), func(side int) error { return unix.Close(file.fd[side]) })
	if file.wrote {
		d.compareObjects(file.inode, d.objectIs)
	} else if !slices.ContainsFunc(d.open, func(other twin) bool { return other.inode == file.inode }) {
		d.compareObjects(file.inode, d.objectBecomes)
	}
}

// compareObjects compares what S3 has under each of a file's names.
func (d *differ) compareObjects(inode uint64, compare func(key, want string)) {
	d.walk(local, func(name string, stat *unix.Stat_t) {
		if stat.Ino == inode {
			want, err := os.ReadFile(d.roots[local] + "/" + name)
			d.must(err)
			compare(name, string(want))
		}
	})
}

func (d *differ) changeNames() {
	from, to := d.name(), d.name()
	at := func(side int, name string) string { return d.roots[side] + "/" + name }
	switch d.random.IntN(10) {
	case 0, 1:
		d.do("mkdir "+from, func(s int) error { return unix.Mkdir(at(s, from), 0o755) })
	case 2:
		d.do("rmdir "+from, func(s int) error { return unix.Rmdir(at(s, from)) })
	case 3, 4:
		d.do("unlink "+from, func(s int) error { return unix.Unlink(at(s, from)) })
	case 5:
		d.do("link "+from+" "+to, func(s int) error { return unix.Link(at(s, from), at(s, to)) })
	case 6:
		mode := 0o700 | d.random.Uint32N(0o100)
		d.do("chmod "+from, func(s int) error { return unix.Chmod(at(s, from), mode) })
	default:
		flags := []uint{0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}[d.random.IntN(4)]
		d.do(fmt.Sprint("rename ", from, " ", to, " ", flags), func(s int) error {
			return unix.Renameat2(unix.AT_FDCWD, at(s, from), unix.AT_FDCWD, at(s, to), flags)
		})
	}
}

func (d *differ) useFile(file *twin) {
	fd, offset, length := file.fd, int64(d.amount(6<<20)-1), d.amount(1<<20+5000)
	data := harness.Noise(d.random.Uint64(), length)
	if d.random.IntN(2) == 0 {
		data = bytes.Repeat(data[:min(length, 50)], length/50+1)[:length]
	}
	what := fmt.Sprint(" ", fd, " ", offset, "+", length)
	choice := d.random.IntN(11)
	if choice < 7 {
		d.changed(file, choice < 4)
	}
	switch choice {
	case 0, 1, 2:
		d.do("write"+what, func(s int) error { _, err := unix.Pwrite(fd[s], data, offset); return err })
	case 3:
		d.do("truncate"+what, func(s int) error { return unix.Ftruncate(fd[s], offset) })
	case 4:
		mode := []uint32{0, unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE}[min(d.random.IntN(4), 1)]
		d.do(fmt.Sprint("fallocate ", mode, what), func(s int) error { return unix.Fallocate(fd[s], mode, offset, int64(length)) })
	case 5:
		d.do("mmap"+what, func(s int) error { return writeMapped(fd[s], data, offset) })
	case 6:
		source, from := d.open[d.random.IntN(len(d.open))].fd, int64(d.amount(4<<20)-1)
		d.both(fmt.Sprint("copy from ", source, " ", from, " to", what), func(s int) (string, error) {
			in, out := from, offset
			n, err := unix.CopyFileRange(source[s], &in, fd[s], &out, length, 0)
			return strconv.Itoa(n), err
		})
	case 7:
		d.do("fsync"+what, func(s int) error { return unix.Fsync(fd[s]) })
		d.compareObjects(file.inode, d.objectIs)
	default:
		d.must(unix.Fadvise(fd[mounted], 0, 0, unix.FADV_DONTNEED))
		d.both("read"+what, func(s int) (string, error) {
			var stat unix.Stat_t
			n, err := unix.Pread(fd[s], data, offset)
			err = errors.Join(err, unix.Fstat(fd[s], &stat))
			return fmt.Sprintf("%s %d %x", describe(&stat), n, sha256.Sum256(data[:max(n, 0)])), err
		})
	}
}

// writeMapped writes the part of data that lies inside the file.
func writeMapped(fd int, data []byte, offset int64) error {
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil || offset >= stat.Size {
		return err
	}
	mapped, err := unix.Mmap(fd, 0, int(stat.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	copy(mapped[offset:], data)
	return unix.Munmap(mapped)
}

func (d *differ) restart(kill bool) {
	for len(d.open) > 0 {
		fd := d.open[0].fd
		d.do(fmt.Sprint("fsync ", fd), func(side int) error { return unix.Fsync(fd[side]) })
		d.closeFile(0)
	}
	if !kill {
		d.daemon.Restart()
		return
	}
	root, err := os.Open(d.dir)
	d.must(err)
	d.must(errors.Join(root.Sync(), root.Close()))
	d.daemon.Kill()
	d.daemon.Start()
}

func (d *differ) walk(side int, visit func(name string, stat *unix.Stat_t)) {
	d.must(filepath.WalkDir(d.roots[side], func(path string, _ fs.DirEntry, err error) error {
		var stat unix.Stat_t
		if err = errors.Join(err, unix.Lstat(path, &stat)); err == nil && path != d.roots[side] {
			visit(strings.TrimPrefix(path, d.roots[side]+"/"), &stat)
		}
		return err
	}))
}

func isDir(stat *unix.Stat_t) bool { return stat.Mode&unix.S_IFMT == unix.S_IFDIR }

// describe leaves out a directory's size and links, in which local file systems differ.
func describe(stat *unix.Stat_t) string {
	if isDir(stat) {
		return fmt.Sprintf("%o", stat.Mode)
	}
	return fmt.Sprintf("%o, %d links, %d bytes", stat.Mode, stat.Nlink, stat.Size)
}

func (d *differ) compareTrees() {
	var keys []string
	d.both("the trees", func(side int) (string, error) {
		var tree strings.Builder
		keys = nil
		d.walk(side, func(name string, stat *unix.Stat_t) {
			var data []byte
			if isDir(stat) {
				name += "/"
			} else {
				var err error
				data, err = os.ReadFile(d.roots[side] + "/" + name)
				d.must(err)
			}
			d.objectIs(name, string(data))
			keys = append(keys, name)
			fmt.Fprintf(&tree, "%s %s %x\n", name, describe(stat), sha256.Sum256(data))
		})
		return tree.String(), nil
	})
	slices.Sort(keys)
	d.keysAre(keys...)
}
