package harness

import (
	"net/http"
	"os/exec"
	"testing"
)

// StartMinIO runs the `minio` on the PATH, for benchmarks to compare with: on loopback, as a flushed and
// compressed 4+2 set, with the main account's keys. The URL is empty if there is no such program.
func StartMinIO(t testing.TB) (url string, pid int) {
	t.Helper()
	binary, err := exec.LookPath("minio")
	if err != nil {
		t.Log("there is no minio on the PATH to compare with")
		return "", 0
	}
	address, account := FreeAddress(t), MainAccount()
	server := exec.Command(binary, "server", "--quiet", "--address", address, "drive{1...6}")
	server.Dir = Folder(t)
	server.Env = []string{
		"HOME=" + server.Dir, "MINIO_ROOT_USER=" + account.AccessKey, "MINIO_ROOT_PASSWORD=" + account.SecretKey,
		"MINIO_STORAGE_CLASS_STANDARD=EC:2", "MINIO_BROWSER=off", "MINIO_UPDATE=off",
		"MINIO_CI_CD=1", // lets the drives be folders of the root file system
		"MINIO_COMPRESSION_ENABLE=on", "MINIO_COMPRESSION_MIME_TYPES=*", "MINIO_COMPRESSION_EXTENSIONS=*",
	}
	Must(t, server.Start())
	t.Cleanup(func() {
		_ = server.Process.Kill() // it may have ended by itself
		_ = server.Wait()         // it reports the kill
	})
	url, client := "http://"+address, &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	Eventually(t, "MinIO serves", func() bool {
		answer, err := client.Get(url + "/minio/health/cluster")
		return err == nil && answer.Body.Close() == nil && answer.StatusCode == http.StatusOK
	})
	return url, server.Process.Pid
}
