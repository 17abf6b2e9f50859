package clients_test

import (
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/test/harness"
)

// fstabScript runs in a mount namespace of its own, in which the helper lies where mount(8) looks for it.
const fstabScript = `
mkdir upper mnt
mount -t tmpfs none upper && mkdir upper/files upper/work
mount -t overlay none -o lowerdir=/usr/sbin,upperdir=upper/files,workdir=upper/work /usr/sbin
ln -sf "$1" /usr/sbin/mount.fuse.basalt
trap 'umount -l mnt 2>/dev/null || true' EXIT

output=$(mount --all --fstab fstab 2>&1) # It must not wait for the client to close its output.
cat mnt/key; echo
mount --all --fstab fstab
grep -c " $PWD/mnt " /proc/self/mounts
stat -c 'owner %u' mnt/key
echo written >mnt/new
umount mnt

for options in noexec bucket=absent; do
	mount -t fuse.basalt basalt mnt -o state_dir=$PWD/state,$options 2>&1 || echo "exit $?"
done

rm /usr/sbin/mount.fuse.basalt # Without the helper, mount.fuse runs the program on the PATH.
ln -s "$1" /usr/sbin/basalt
mount -t fuse.basalt basalt mnt -o state_dir=$PWD/state,ro
cat mnt/files/new
touch mnt/files/new 2>&1 || umount mnt
`

func TestALineInFstabMounts(t *testing.T) {
	d, bucket := start(t, harness.Options{})
	dir := harness.Folder(t)
	harness.Contains(t, harness.Run(t, harness.Binary(), "client", "join", d.MountToken("main"), "--state-dir", dir+"/state", "--name", "web"), "the client web")
	line := fmt.Sprintf("basalt %s/mnt fuse.basalt _netdev,nofail,noatime,x-systemd.mount-timeout=infinity,allow_other,bucket=files,uid=12,state_dir=%[1]s/state 0 0\n", dir)
	harness.Must(t, os.WriteFile(dir+"/fstab", []byte(line), 0o644))
	harness.Exec(t, dir, nil, "unshare", "--mount", "sh", "-ec", fstabScript, "sh", harness.Binary()).Expect(t, 0,
		"text\n1\nowner 12\n", "\"noexec\" is not supported\nexit 1\n", "has no bucket", "exit 32\nwritten\n", "Read-only file system")
	expectObject(t, bucket, "new", "written\n")
	harness.Eventually(t, "both clients to end", func() bool {
		log, _ := os.ReadFile(dir + "/state/mount.log")
		return strings.Count(string(log), "msg=unmounted") == 2
	})
}

func TestSystemdIsToldOnceTheFolderIsMounted(t *testing.T) {
	d, _ := start(t, harness.Options{})
	c := harness.NewMountClient(t, d.MountToken("main"))
	manager, err := net.ListenPacket("unixgram", c.Dir+"/notify")
	harness.Must(t, err)
	defer manager.Close()
	harness.Must(t, manager.SetDeadline(time.Now().Add(harness.Patience)))
	c.Enter = []string{"env", "NOTIFY_SOCKET=" + c.Dir + "/notify"}
	c.Launch()
	for message := make([]byte, 1024); !strings.Contains(string(message), "READY=1"); {
		_, _, err := manager.ReadFrom(message)
		harness.Must(t, err)
	}
	expectFile(t, c.Mount+"/files/key", "text")
}
