package files_test

import (
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/basaltstore/basalt/appliance/files"
)

// model is a bucket: a file by each of its paths, and nil for a directory.
type model map[string]*modelFile

type modelFile struct {
	data []byte
	note string
}

func line(name string, data []byte, links int, note string) string {
	return fmt.Sprintf("%s: %d bytes, sum %08x, %d links, %q", name, len(data), crc32.ChecksumIEEE(data), links, note)
}

func (b model) String() string {
	var lines []string
	for name, file := range b {
		if file == nil {
			lines = append(lines, name+"/")
			continue
		}
		links := slices.DeleteFunc(slices.Collect(maps.Values(b)), func(other *modelFile) bool { return other != file })
		lines = append(lines, line(name, file.data, len(links), file.note))
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

func (m *mount) String() string {
	var lines []string
	m.visit("", func(name string, attr files.Attr) {
		if attr.Mode&syscall.S_IFDIR != 0 {
			lines = append(lines, name+"/")
			return
		}
		note, _ := m.Xattr(attr.Inode, "user.note")
		lines = append(lines, line(name, []byte(m.read(attr)), int(attr.Links), note))
	})
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

// walker takes random steps on a mount and its model.
type walker struct {
	*mount
	random *rand.Rand
	model  model
	// states are those that a crash may leave: the last one that was synced, and all since.
	states []string
}

func (w *walker) mark() { w.states = append(w.states, w.model.String()) }

// pick returns a path whose directory exists.
func (w *walker) pick() string {
	for {
		name := []string{"a", "b", "c", "d", "e", "d/a", "d/b", "e/a", "e/d", "e/d/a"}[w.random.IntN(10)]
		if parent, exists := w.model[path.Dir(name)]; path.Dir(name) == "." || exists && parent == nil {
			return name
		}
	}
}

func (w *walker) step() error {
	defer w.mark()
	name, other, by := w.pick(), w.pick(), files.Caller{}
	file, exists := w.model[name]
	otherFile, otherExists := w.model[other]
	at, attr := w.name(name), files.Attr{}
	if exists {
		attr, _ = w.walk(name) // the step fails too
	}
	switch choice := w.random.IntN(8); {
	case !exists && choice < 2:
		w.model[name] = nil
		_, err := w.Make(at.Dir, at.Name, files.Spec{Mode: syscall.S_IFDIR | 0o755})
		return err
	case !exists || file != nil && choice < 3:
		return w.edit(name, other)
	case choice == 3 && file != nil:
		delete(w.model, name)
		return w.Unlink(by, at.Dir, at.Name)
	case choice == 4 && file != nil && !otherExists:
		w.model[other] = file
		_, err := w.Link(by, attr.Inode, w.name(other).Dir, path.Base(other))
		return err
	case choice == 5 && file != nil:
		file.note = fmt.Sprint(w.random.Uint32())
		return w.SetXattr(by, attr.Inode, "user.note", file.note, files.XattrOptions{})
	case strings.HasPrefix(other+"/", name+"/") || strings.HasPrefix(name, other+"/") || file != nil && file == otherFile:
		return nil
	case !otherExists || file != nil && otherFile != nil:
		return w.rename(name, other, files.Replace)
	default:
		return w.rename(name, other, files.Exchange)
	}
}

func (w *walker) rename(from, to string, mode files.RenameMode) error {
	err := w.Rename(files.Caller{}, w.name(from), w.name(to), mode)
	moved := model{}
	for name, file := range w.model {
		if rest, below := strings.CutPrefix(name+"/", from+"/"); below {
			moved[path.Join(to, rest)] = file
		} else if rest, below := strings.CutPrefix(name+"/", to+"/"); !below {
			moved[name] = file
		} else if mode == files.Exchange {
			moved[path.Join(from, rest)] = file
		}
	}
	w.model = moved
	return err
}

// edit opens a file and changes it. A crash may keep any state that was saved or published.
func (w *walker) edit(name, source string) error {
	if w.model[name] == nil {
		w.model[name] = &modelFile{}
		w.mark()
	}
	file := w.model[name]
	h, err := w.open(name)
	if err != nil {
		return err
	}
	for range 1 + w.random.IntN(4) {
		if err = w.change(h, file, source); err != nil {
			break
		}
		w.mark()
		if persist := []func() error{h.Sync, w.SaveDrafts, nil, nil, nil}[w.random.IntN(5)]; persist != nil {
			if err = persist(); err != nil {
				break
			}
			w.states = w.states[len(w.states)-1:]
		}
	}
	return errors.Join(err, h.Close())
}

func (w *walker) change(h *files.Handle, file *modelFile, source string) error {
	offset, length, o := w.random.IntN(100<<10), 1+w.random.IntN(1<<w.random.IntN(17)), files.WriteOptions{}
	lay := func(data []byte) {
		file.data = append(file.data, make([]byte, max(0, offset+len(data)-len(file.data)))...)
		copy(file.data[offset:], data)
	}
	switch choice := w.random.IntN(6); {
	case choice == 0:
		lay(nil)
		file.data = file.data[:offset]
		_, err := w.Update(h.Inode(), files.Update{Size: files.To(int64(offset)), Through: h})
		return err
	case choice == 1:
		lay(make([]byte, length))
		return h.Allocate(files.Allocation{Offset: int64(offset), Length: int64(length), Zero: true}, o)
	case choice == 2 && w.model[source] != nil && len(w.model[source].data) > 0:
		lay(slices.Clone(w.model[source].data))
		from, err := w.open(source)
		if err != nil {
			return err
		}
		_, err = h.CopyFrom(from, 0, int64(offset), 1<<30, o)
		return errors.Join(err, from.Close())
	}
	data := []byte(noise(w.random.Uint64(), length))
	lay(data)
	return h.WriteAt(data, int64(offset), o)
}

func TestAPowerCutLeavesAStateSinceTheLastSync(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := &walker{mount: newMount(t, seed), random: rand.New(rand.NewPCG(seed, 0)), model: model{}}
			for range 60 {
				w.must(w.step())
			}
			w.must(w.Sync())
			if w.states = w.states[len(w.states)-1:]; w.String() != w.states[0] {
				t.Fatalf("the mount has\n%s\nthe model\n%s", w.mount, w.model)
			}
			w.pool.Machine.CutPowerAfter(w.random.IntN(300))
			for !w.pool.Machine.PowerIsCut() {
				if err := w.step(); err != nil && !w.pool.Machine.PowerIsCut() {
					t.Fatal(err)
				}
			}
			w.crash()
			if got := w.String(); !slices.Contains(w.states, got) {
				t.Fatalf("after the power cut:\n%s\nwhich is none of %d states from\n%s", got, len(w.states), w.states[0])
			}
		})
	}
}
