package signature_test

import (
	"errors"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/basaltstore/basalt/disk/device/host"
	"github.com/basaltstore/basalt/disk/device/signature"
)

func TestWhatRealToolsMakeIsNamedUntilItIsErased(t *testing.T) {
	queue, err := host.NewQueue(host.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer queue.Close()
	for tool, want := range map[string]string{
		"mkfs.ext2": "an ext2 file system",
		"mkfs.ext3": "an ext3 file system",
		"mkfs.ext4": "an ext4 file system",
		"mkswap":    "swap space",
	} {
		t.Run(tool, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "drive.img")
			if err := queue.Create(path, 16<<20); err != nil {
				t.Fatal(err)
			}
			if output, err := exec.Command(tool, path).CombinedOutput(); err != nil {
				t.Fatalf("%v\n%s", err, output)
			}
			drive, err := queue.Open(path)
			if err != nil {
				t.Fatal(err)
			}
			defer drive.Close()
			for _, want := range []string{want, ""} {
				got, err := signature.Identify(queue, drive)
				blank, blankErr := signature.Blank(queue, drive)
				if err = errors.Join(err, blankErr, signature.Erase(queue, drive)); err != nil || got != want || blank && want != "" {
					t.Fatalf("it holds %q and blank is %v, %v; want %q", got, blank, err, want)
				}
			}
		})
	}
}
