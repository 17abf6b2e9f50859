// Package durability holds the built binary to its promises about data: through kills, lost and
// damaged drives, a lost index and a full pool.
package durability

import (
	"bytes"
	"io"
	"os"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

// loaded returns a running appliance that holds some of everything.
func loaded(t *testing.T, options harness.Options) (*harness.Daemon, *harness.Load) {
	t.Helper()
	d := harness.Start(t, options)
	load := harness.NewLoad(t, harness.NewBucket(t, d.Client(), "load"))
	load.Run(100)
	return d, load
}

func remove(t *testing.T, paths ...string) {
	t.Helper()
	for _, path := range paths {
		harness.Must(t, os.RemoveAll(path))
	}
}

// scribble writes noise over a drive, but for a margin at each end.
func scribble(t *testing.T, path string, margin int64) {
	t.Helper()
	drive, err := os.OpenFile(path, os.O_WRONLY, 0)
	harness.Must(t, err)
	defer drive.Close()
	info, err := drive.Stat()
	harness.Must(t, err)
	noise := harness.Noise(7, 1<<20)
	for at := margin; at < info.Size()-margin; at += int64(len(noise)) {
		_, err := drive.WriteAt(noise, at)
		harness.Must(t, err)
	}
	harness.Must(t, drive.Sync())
}

// spoil damages, every 64 KiB, the parts of a drive that hold pieces of body, which does not compress.
func spoil(t *testing.T, path string, body []byte) {
	t.Helper()
	drive, err := os.OpenFile(path, os.O_RDWR, 0)
	harness.Must(t, err)
	defer drive.Close()
	contents, err := io.ReadAll(io.LimitReader(drive, 32<<20))
	harness.Must(t, err)
	for at := 2000; at < len(contents); at += 64 << 10 {
		if piece := contents[at : at+16]; !bytes.Equal(piece, make([]byte, 16)) && bytes.Contains(body, piece) {
			_, err := drive.WriteAt([]byte{^piece[0]}, int64(at))
			harness.Must(t, err)
		}
	}
	harness.Must(t, drive.Sync())
}
