# The .deb and the .rpm. The release command gathers this folder, the program and
# the documents in a scratch directory, and runs nfpm there.
name: lwm2m-sms
arch: ${ARCH}
version: ${VERSION}
version_schema: none
maintainer: The lwm2m-sms project
license: Apache-2.0
section: comm
priority: optional
description: |-
  SMS gateway for LwM2M servers
  lwm2m-sms owns the modems and SMSC accounts of an LwM2M server. It carries
  CoAP over SMS, wakes devices by SMS, and holds their operations while they
  sleep. The service stays off until it is given a bearer and enabled.
recommends: [ca-certificates]
umask: 0o022

contents:
  - {src: lwm2m-sms, dst: /usr/bin/lwm2m-sms, file_info: {mode: 0o755}}
  - {src: config.yaml, dst: /etc/lwm2m-sms/config.yaml, type: config|noreplace}
  - {src: lwm2m-sms.service, dst: /usr/lib/systemd/system/lwm2m-sms.service}
  - {src: 50-lwm2m-sms.rules, dst: /usr/share/polkit-1/rules.d/50-lwm2m-sms.rules}
  - {src: lwm2m-sms.1.gz, dst: /usr/share/man/man1/lwm2m-sms.1.gz}
  - {src: completion/bash, dst: /usr/share/bash-completion/completions/lwm2m-sms}
  - {src: completion/fish, dst: /usr/share/fish/vendor_completions.d/lwm2m-sms.fish}
  - {src: completion/zsh, dst: /usr/share/zsh/vendor-completions/_lwm2m-sms, packager: deb}
  - {src: completion/zsh, dst: /usr/share/zsh/site-functions/_lwm2m-sms, packager: rpm}
  - {src: doc, dst: /usr/share/doc/lwm2m-sms, type: tree}
  - {src: copyright, dst: /usr/share/doc/lwm2m-sms/copyright, packager: deb}
  - {dst: /usr/share/doc/lwm2m-sms/examples, type: dir, file_info: {mode: 0o755}}
  - {src: 70-lwm2m-sms.rules, dst: /usr/share/doc/lwm2m-sms/examples/70-lwm2m-sms.rules}
  # The directory holds PINs, passwords and tokens. In the .deb, postinst closes it.
  - {dst: /etc/lwm2m-sms, type: dir, file_info: {mode: 0o750, group: lwm2m-sms}, packager: rpm}

rpm:
  # The default would put the builder's name into the package.
  buildhost: localhost

overrides:
  deb:
    # procps has the kill that "systemctl reload" runs.
    depends: [passwd, procps]
    suggests: [modemmanager]
    scripts: {postinstall: deb/postinst, preremove: deb/prerm, postremove: deb/postrm}
  rpm:
    # Distributions differ in the name of the packages that have these.
    depends: [/usr/sbin/useradd, /usr/bin/kill]
    suggests: [ModemManager]
    scripts: {preinstall: rpm/pre, postinstall: rpm/post, preremove: rpm/preun, postremove: rpm/postun}
