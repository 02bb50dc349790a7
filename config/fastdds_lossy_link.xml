<?xml version="1.0" encoding="UTF-8"?>
<!--
  fastdds.xml with small datagrams. The nodes' own processes and `mac_ros replay` use this file
  unless another is named. So should a front end that sends over Wi-Fi, but not one that also
  publishes images or point clouds: the limit holds for all its topics, on shared memory too.
-->
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="mac_ros_participant" is_default_profile="true">
    <rtps>
      <!--
        One datagram, one packet. Otherwise each lost packet takes up to 64 kB with it.
        On a writer this property only sets the size of fragments, which are packed to 64 kB again.
      -->
      <propertiesPolicy>
        <properties>
          <property>
            <name>fastdds.max_message_size</name>
            <value>1400</value>
          </property>
        </properties>
      </propertiesPolicy>
    </rtps>
  </participant>

  <!-- 0 is unlimited, so a queue is as deep as the program asks. -->
  <data_writer profile_name="mac_ros_writer" is_default_profile="true">
    <topic>
      <resourceLimitsQos>
        <max_samples>0</max_samples>
        <max_instances>0</max_instances>
        <max_samples_per_instance>0</max_samples_per_instance>
      </resourceLimitsQos>
    </topic>
  </data_writer>

  <data_reader profile_name="mac_ros_reader" is_default_profile="true">
    <topic>
      <resourceLimitsQos>
        <max_samples>0</max_samples>
        <max_instances>0</max_instances>
        <max_samples_per_instance>0</max_samples_per_instance>
      </resourceLimitsQos>
    </topic>
  </data_reader>
</profiles>
