package manual

import (
	"strings"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

const asNobody = "setpriv --reuid=65534 --regid=65534 --clear-groups "

// example returns the commands that a welcome suggests.
func example(welcome string) string {
	_, rest, _ := strings.Cut(welcome, "as this user:\n\n")
	commands, _, _ := strings.Cut(rest, "\n\n")
	return commands
}

func TestTheWelcomesExampleWorksAsPrinted(t *testing.T) {
	t.Parallel()
	n := newNewcomer(t)
	n.run(`mv bin "Dana's bin"`)
	welcome := n.serve(`"Dana's bin/basalt" serve`)
	harness.Contains(t, welcome, "token under [admin]")
	harness.Contains(t, n.run(example(welcome)), "Hello, Basalt\n", "1 object")
	harness.Contains(t, n.run("cat basalt-data/mnt/demo/hello.txt"), "Hello, Basalt")
}

func TestAnOrdinaryUserIsToldHowToGetPermission(t *testing.T) {
	t.Parallel()
	n := newNewcomer(t)
	try := func(command string) harness.Result {
		return harness.Exec(t, n.folder, nil, n.shell(asNobody+"bin/basalt "+command)...)
	}
	try("serve").Expect(t, 1, "a folder of your own")

	n.serve("bin/basalt serve")
	for _, command := range []string{"status", "drive list", "config check", "serve"} {
		try(command).Expect(t, 2, "basalt.toml", "with sudo")
	}
	n.run("chmod 644 basalt-data/basalt.toml")
	for _, command := range []string{"status", "check", "init", "serve"} {
		try(command).Expect(t, 1, "basalt-data/state", "with sudo")
	}
}

// The daemon runs in a mount namespace of its own, where /dev/fuse is as each case makes it.
func TestTheWelcomeSaysWhatIsWrongWithTheFuseDevice(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ setup, advice string }{
		"closed": {"mknod -m 600 /dev/fuse c 10 229", "whose mode is 0600: give it the usual mode with `sudo chmod 666 /dev/fuse`"},
		"absent": {"true", "run `sudo modprobe fuse`"},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNewcomer(t)
			n.run("chown 65534 .")
			welcome := n.serve("unshare --mount sh -ec 'mount -t tmpfs none /dev; mknod -m 666 /dev/null c 1 3; " +
				c.setup + "; exec " + asNobody + "bin/basalt serve'")
			harness.Contains(t, welcome, "Mount    There is none", c.advice)
			if strings.Contains(welcome, "install") {
				t.Errorf("a package is blamed:\n%s", welcome)
			}
			harness.Contains(t, n.run(example(welcome)), "Hello, Basalt\n")
		})
	}
}

func TestAMissingArgumentIsNamed(t *testing.T) {
	t.Parallel()
	harness.Exec(t, "", nil, harness.Binary(), "drive", "add").Expect(t, 2, "Usage: basalt drive add PATH")
}
