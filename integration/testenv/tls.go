package testenv

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"time"
)

// makeCertificates makes a CA and, where MinIO looks for it, a certificate for
// loopback that the CA has signed.
func (m *MinIO) makeCertificates() error {
	ca, caKey, err := issue(&x509.Certificate{
		Subject: pkix.Name{CommonName: "porfs test CA"},
		IsCA:    true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}, nil, nil)
	if err != nil {
		return err
	}
	leaf, leafKey, err := issue(&x509.Certificate{
		DNSNames:    []string{"localhost"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}, ca, caKey)
	if err != nil {
		return err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(leafKey)
	if err != nil {
		return err
	}
	m.CAFile = filepath.Join(m.dir, "ca.crt")
	m.transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
	m.transport.TLSClientConfig.RootCAs.AddCert(ca)
	return errors.Join(
		os.Mkdir(m.certsDir(), 0o700),
		writePEM(m.CAFile, "CERTIFICATE", ca.Raw),
		writePEM(filepath.Join(m.certsDir(), "public.crt"), "CERTIFICATE", leaf.Raw),
		writePEM(filepath.Join(m.certsDir(), "private.key"), "PRIVATE KEY", keyDER),
	)
}

// issue makes a key and its certificate, self-signed if parent is nil.
func issue(template, parent *x509.Certificate, parentKey *ecdsa.PrivateKey) (*x509.Certificate, *ecdsa.PrivateKey, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	if parent == nil {
		parent, parentKey = template, key
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	der, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), parentKey)
	if err != nil {
		return nil, nil, err
	}
	cert, err := x509.ParseCertificate(der)
	return cert, key, err
}

func writePEM(path, kind string, der []byte) error {
	return os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600)
}
