# UNTESTED: this recipe has never been through an OpenWrt build. docs/guide/openwrt.md says how to try it.

include $(TOPDIR)/rules.mk

# The checkout that this file lies in, through the link in package/.
NTKD_SOURCE:=$(realpath $(CURDIR)/../..)
NTKD_COMMIT:=$(shell git -C $(NTKD_SOURCE) rev-parse --short=12 HEAD)
ifeq ($(NTKD_COMMIT),)
  $(error $(NTKD_SOURCE) is not a git clone: link package/ntkd to pkg/openwrt in one)
endif
NTKD_VERSION:=$(shell git -C $(NTKD_SOURCE) show $(NTKD_COMMIT):Cargo.toml | sed -n 's/^version = "\(.*\)"/\1/p')
NTKD_TIME:=$(shell git -C $(NTKD_SOURCE) log -1 --no-show-signature --format=%ct $(NTKD_COMMIT))

PKG_NAME:=ntkd
# The build folder is named after it, so each commit is built afresh. The time makes a later commit an upgrade.
PKG_VERSION:=$(NTKD_VERSION).$(NTKD_TIME)~$(NTKD_COMMIT)
PKG_RELEASE:=1
PKG_LICENSE:=MIT OR Apache-2.0
PKG_LICENSE_FILES:=LICENSE-MIT LICENSE-APACHE
PKG_BUILD_DEPENDS:=rust/host
PKG_BUILD_PARALLEL:=1

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/rust/rust-package.mk

define Package/ntkd
  SECTION:=net
  CATEGORY:=Network
  SUBMENU:=Routing and Redirection
  TITLE:=Netsukuku mesh routing daemon
  DEPENDS:=$(RUST_ARCH_DEPENDS) @IPV6 +kmod-nf-conntrack-netlink
endef

define Package/ntkd/description
  Routers that run ntkd give themselves addresses in a hierarchy and find their routes with QSPN.
  Internal addresses also need kmod-macvlan, and on wifi and WireGuard kmod-vxlan.
endef

# ntkd.toml has to stay in the package: opkg deletes a file that an upgrade no longer has, even an edited one.
define Package/ntkd/conffiles
/etc/config/ntkd
/etc/ntkd/ntkd.toml
endef

define Build/Prepare
	mkdir -p $(PKG_BUILD_DIR)
	git -C $(NTKD_SOURCE) archive $(NTKD_COMMIT) | $(TAR) -x -C $(PKG_BUILD_DIR)
endef

# CARGO_PKG_VARS sets the release profile to unwind and to check for overflow. The router profile overrides both.
define Build/Compile
	+cd $(PKG_BUILD_DIR) && $(CARGO_PKG_VARS) cargo build --locked --profile router --target $(RUSTC_TARGET_ARCH) \
		--target-dir $(PKG_BUILD_DIR)/target --no-default-features --features udp,names,web
endef

define Package/ntkd/install
	$(PKG_BUILD_DIR)/pkg/openwrt/install $(PKG_BUILD_DIR)/target/$(RUSTC_TARGET_ARCH)/router/ntkd $(1)
endef

$(eval $(call BuildPackage,ntkd))
