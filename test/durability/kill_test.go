package durability

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/basaltstore/basalt/test/harness"
)

func TestKillsUnderLoadLoseNothingAcknowledged(t *testing.T) {
	for _, io := range []string{"uring", "sync"} {
		t.Run(io, func(t *testing.T) {
			t.Parallel()
			d, load := loaded(t, harness.Options{Pool: fmt.Sprintf("io = %q", io), Mount: true})
			harness.Must(t, os.Mkdir(d.Mount+"/files", 0o755))
			for round := range 4 {
				load.Start()
				name, body := fmt.Sprintf("%s/files/%d", d.Mount, round), harness.Noise(uint64(round), 1+round*300_000)
				file, err := os.Create(name)
				harness.Must(t, err)
				_, err = file.Write(body)
				harness.Must(t, errors.Join(err, file.Sync()))
				load.Await(int64(1 + 20*round))

				d.Kill()
				_ = file.Close() // its mount is dead
				_ = load.Stop()  // and so is the server
				d.Start()
				load.Verify()
				if got, err := os.ReadFile(name); !bytes.Equal(got, body) {
					t.Fatalf("a synced file came back with %d of %d bytes: %v", len(got), len(body), err)
				}
			}
		})
	}
}

func TestATreeIsTheSameThroughS3AndTheMountAfterAKill(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Loop: true, Mount: true})
	if status := d.Status(); status.IO != "uring" || len(status.Drives) != 6 || status.Parity != 2 {
		t.Fatalf("the pool is %+v", status)
	}
	source := filepath.Join(strings.TrimSpace(harness.Run(t, "go", "env", "GOROOT")), "src/net")
	var names []string
	harness.Must(t, fs.WalkDir(os.DirFS(source), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			names = append(names, name)
		}
		return err
	}))
	slices.Sort(names)
	eachFile := func(visit func(name string, body []byte) error) {
		var group errgroup.Group
		group.SetLimit(8)
		for _, name := range names {
			group.Go(func() error {
				body, err := os.ReadFile(filepath.Join(source, name))
				return errors.Join(err, visit(name, body))
			})
		}
		harness.Must(t, group.Wait())
	}

	uploaded, copied := harness.NewBucket(t, d.Client(), "uploaded"), harness.NewBucket(t, d.Client(), "copied")
	eachFile(uploaded.Put)
	harness.Run(t, "cp", "-r", "--no-preserve=mode", source+"/.", d.Mount+"/copied")
	compare := func() {
		harness.Run(t, "diff", "-r", source, d.Mount+"/uploaded")
		eachFile(func(name string, body []byte) error {
			if got, err := copied.Get(name); err != nil || !bytes.Equal(got, body) {
				return errors.Join(fmt.Errorf("%s differs through S3", name), err)
			}
			return nil
		})
		keys, err := copied.Keys()
		harness.Must(t, err)
		if keys = slices.DeleteFunc(keys, func(key string) bool { return strings.HasSuffix(key, "/") }); !slices.Equal(keys, names) {
			t.Fatalf("S3 lists %d of %d files", len(keys), len(names))
		}
	}
	compare()
	d.Kill()
	d.Start()
	compare()
}
