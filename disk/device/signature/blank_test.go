package signature_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/basaltstore/basalt/disk/device/host"
	"github.com/basaltstore/basalt/disk/device/looptest"
	"github.com/basaltstore/basalt/disk/device/signature"
)

func TestDataIsFoundBetweenErasedEnds(t *testing.T) {
	queue, err := host.NewQueue(host.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer queue.Close()
	for name, c := range map[string]struct {
		size, offset int64
		data         []byte
		loop, blank  bool
	}{
		"a large image that was never written": {size: 1 << 40, blank: true},
		"an image of written zeros":            {size: 8 << 20, data: make([]byte, 8<<20), blank: true},
		"erased flash":                         {size: 8 << 20, data: bytes.Repeat([]byte{0xff}, 8<<20), blank: true},
		"one byte in a large image":            {size: 1 << 40, offset: 123_456_789_012, data: []byte{1}},
		"one byte after written zeros":         {size: 16 << 20, data: append(make([]byte, 9<<20+77), 1)},
		"one byte on a small device":           {size: 32 << 20, offset: 20_000_001, data: []byte{1}, loop: true},
		"a 200th of a large device":            {size: 2 << 30, offset: 1_234_567_890, data: bytes.Repeat([]byte{1}, 2<<30/200), loop: true},
		"a large device that is blank":         {size: 2 << 30, loop: true, blank: true},
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "drive.img")
			file, err := os.Create(path)
			if err != nil {
				t.Fatal(err)
			}
			_, err = file.WriteAt(c.data, c.offset)
			if err := errors.Join(err, file.Truncate(c.size), file.Close()); err != nil {
				t.Fatal(err)
			}
			if c.loop {
				path = looptest.Attach(t, path, 512).Path
			}
			drive, err := queue.Open(path)
			if err != nil {
				t.Fatal(err)
			}
			defer drive.Close()
			if blank, err := signature.Blank(queue, drive); blank != c.blank || err != nil {
				t.Errorf("blank is %v, %v", blank, err)
			}
		})
	}
}
