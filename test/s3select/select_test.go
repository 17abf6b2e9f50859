// Package s3select_test runs S3 Select through the AWS SDK against the built binary.
package s3select_test

import (
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/basaltstore/basalt/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

const census = "STNAME,NAME,CENSUS2010POP,POPESTIMATE2015\nAlabama,Alabama,4779736,4854803\nAlabama,Addison town,758,744\n"

func request(key, sql string) *s3.SelectObjectContentInput {
	return &s3.SelectObjectContentInput{
		Bucket: new("data"), Key: &key, Expression: &sql, ExpressionType: types.ExpressionTypeSql,
		InputSerialization:  &types.InputSerialization{CSV: &types.CSVInput{FileHeaderInfo: types.FileHeaderInfoUse}},
		OutputSerialization: &types.OutputSerialization{CSV: &types.CSVOutput{}},
	}
}

type answer struct {
	records, events string
	stats           *types.Stats
	err             error
}

func ask(t testing.TB, client *s3.Client, in *s3.SelectObjectContentInput) (a answer) {
	out, err := client.SelectObjectContent(t.Context(), in)
	if err != nil {
		return answer{err: err}
	}
	defer out.GetStream().Close()
	var records strings.Builder
	for event := range out.GetStream().Events() {
		switch e := event.(type) {
		case *types.SelectObjectContentEventStreamMemberRecords:
			records.Write(e.Value.Payload)
		case *types.SelectObjectContentEventStreamMemberProgress:
			a.events = "Progress"
		case *types.SelectObjectContentEventStreamMemberStats:
			a.stats = e.Value.Details
		case *types.SelectObjectContentEventStreamMemberEnd:
			a.events += "End"
		}
	}
	a.records, a.err = records.String(), out.GetStream().Err()
	return a
}

func (a answer) expect(t testing.TB, records, code string) {
	t.Helper()
	if a.records != records || harness.ErrorCode(a.err) != code || strings.HasSuffix(a.events, "End") != (code == "") {
		t.Fatalf("got %.200q, the events %q and %v; want %.200q and %q", a.records, a.events, a.err, records, code)
	}
}

func TestSelect(t *testing.T) {
	d := harness.Start(t, harness.Options{TLS: true})
	client := d.Client()
	bucket := harness.NewBucket(t, client, "data")
	harness.Must(t, bucket.Put("census", []byte(census)))
	count := request("census", "SELECT COUNT(*) FROM S3Object")

	t.Run("decimals have 38 digits", func(t *testing.T) {
		in := request("census", `SELECT STNAME, CAST((POPESTIMATE2015 - CENSUS2010POP) AS DECIMAL) / CENSUS2010POP * 100.0
			FROM S3Object WHERE NAME = STNAME`)
		in.RequestProgress = &types.RequestProgress{Enabled: new(true)}
		a := ask(t, client, in)
		a.expect(t, "Alabama,1.5705260708959658022953568983726297854\n", "")
		if a.events != "ProgressEnd" || *a.stats.BytesScanned != int64(len(census)) || *a.stats.BytesReturned != int64(len(a.records)) {
			t.Errorf("the events are %q and the stats %+v", a.events, a.stats)
		}
	})

	t.Run("white space can be a delimiter, and a range chooses records", func(t *testing.T) {
		harness.Must(t, bucket.Put("tabs", []byte("a\tb\r\n1\t2\r\n3\t4\r\n")))
		in := request("tabs", "SELECT b, a FROM S3Object")
		in.InputSerialization.CSV.FieldDelimiter, in.ScanRange = new("\t"), &types.ScanRange{Start: new(int64(6))}
		in.OutputSerialization.CSV = &types.CSVOutput{FieldDelimiter: new(" "), RecordDelimiter: new("\r\n")}
		ask(t, client, in).expect(t, "4 3\r\n", "")
	})

	t.Run("a failure has a code, early or late", func(t *testing.T) {
		ask(t, client, request("absent", "SELECT * FROM S3Object")).expect(t, "", "NoSuchKey")
		ask(t, client, request("census", "SELECT FROM")).expect(t, "", "ParseUnexpectedToken")
		harness.Must(t, bucket.Put("late", []byte("n\n"+strings.Repeat("123456789\n", 500_000)+"x\n")))
		a := ask(t, client, request("late", "SELECT n + 1 FROM S3Object"))
		if a.expect(t, a.records, "CastFailed"); a.records == "" {
			t.Error("no records came before the failure")
		}
		harness.Contains(t, a.err.Error(), `line 500002: "x" is not a number`)
	})

	t.Run("a customer's key is needed", func(t *testing.T) {
		secure, key := d.Client(d.OverTLS), harness.Noise(1, 32)
		sum := md5.Sum(key)
		in := request("sealed", "SELECT COUNT(*) FROM S3Object")
		algorithm, spelled, digest := new("AES256"), new(base64.StdEncoding.EncodeToString(key)), new(base64.StdEncoding.EncodeToString(sum[:]))
		_, err := secure.PutObject(t.Context(), &s3.PutObjectInput{
			Bucket: in.Bucket, Key: in.Key, Body: bytes.NewReader([]byte(census)),
			SSECustomerAlgorithm: algorithm, SSECustomerKey: spelled, SSECustomerKeyMD5: digest,
		})
		harness.Must(t, err)
		ask(t, secure, in).expect(t, "", "InvalidRequest")
		in.SSECustomerAlgorithm, in.SSECustomerKey, in.SSECustomerKeyMD5 = algorithm, spelled, digest
		ask(t, secure, in).expect(t, "2\n", "")
	})

	t.Run("it takes leave to read, and the tenant's switch", func(t *testing.T) {
		other := harness.OtherAccount()
		ask(t, d.ClientFor(other.AccessKey, other.SecretKey), count).expect(t, "", "AccessDenied")
		ask(t, client, count).expect(t, "2\n", "")
		d.Options.Extra = "allow_select = false"
		d.Reload()
		ask(t, client, count).expect(t, "", "AccessDenied")
	})
}
