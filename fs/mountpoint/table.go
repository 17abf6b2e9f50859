package mountpoint

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// entry is a line of the kernel's table of mounts.
type entry struct {
	path         string
	major, minor uint32
}

// resolve returns path as the table of mounts spells it. It asks nothing of the
// file system that is mounted there, which may be dead.
func resolve(path string) (string, error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", &os.PathError{Op: "open", Path: path, Err: err}
	}
	defer unix.Close(fd)
	return os.Readlink(fmt.Sprintf("/proc/self/fd/%d", fd))
}

// find returns the topmost mount at path, if it is one of Basalt's.
func find(path string) (entry, bool) {
	table, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return entry{}, false
	}
	return findIn(string(table), path)
}

// findIn reads the format of proc_pid_mountinfo(5).
func findIn(table, path string) (top entry, ours bool) {
	escaped := strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`).Replace(path)
	for line := range strings.Lines(table) {
		mount, source, _ := strings.Cut(line, " - ")
		if fields := strings.Split(mount, " "); len(fields) > 4 && fields[4] == escaped {
			top = entry{path: path}
			_, err := fmt.Sscanf(fields[2], "%d:%d", &top.major, &top.minor)
			ours = err == nil && strings.HasPrefix(source, systemType+" ")
		}
	}
	return top, ours
}
