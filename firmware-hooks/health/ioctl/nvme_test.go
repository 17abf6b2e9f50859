package ioctl

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

func TestTheCommandMatchesTheKernelsHeader(t *testing.T) {
	source := "#include <stddef.h>\n#include <sys/ioctl.h>\n#include <linux/nvme_ioctl.h>\n" +
		"#define AT(field) offsetof(struct nvme_passthru_cmd, field)\n"
	var command adminCommand
	for expression, ours := range map[string]uintptr{
		"NVME_IOCTL_ADMIN_CMD": adminRequest,
		"AT(opcode)":           unsafe.Offsetof(command.opcode),
		"AT(nsid)":             unsafe.Offsetof(command.namespace),
		"AT(addr)":             unsafe.Offsetof(command.address),
		"AT(data_len)":         unsafe.Offsetof(command.length),
		"AT(cdw10)":            unsafe.Offsetof(command.dword10),
	} {
		source += "_Static_assert(" + expression + " == " + strconv.FormatUint(uint64(ours), 10) + `, "` + expression + "\");\n"
	}
	compiler := exec.Command("gcc", "-fsyntax-only", "-xc", "-")
	compiler.Stdin = strings.NewReader(source)
	if output, err := compiler.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
}

func TestWhatIsNoNVMeDriveGivesAnError(t *testing.T) {
	path := filepath.Join(t.TempDir(), "image")
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := NVMeHealthLog(path); !errors.Is(err, unix.ENOTTY) {
		t.Fatalf("got %v", err)
	}
}
